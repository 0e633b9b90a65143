"""The parts of a warning that tell of single rows or units, which a saved file leaves out.

The file is that of a fit's saved results, which may be shared with people who may not see the data.
"""

from typing import TypeVar

from spsel._utils.exceptions import SpselWarning

Alert = TypeVar("Alert", bound=SpselWarning)


def naming(alert: Alert, *phrases: str, instead: str = "") -> Alert:
    """Mark the phrases of a warning that name rows or units, and return the warning.

    A saved file has ``instead`` in the place of each phrase, so the message must read well so.
    """
    message = anonymous_text(alert)
    for phrase in phrases:
        message = message.replace(phrase, instead)
    vars(alert)["anonymous_text"] = message
    return alert


def anonymous_text(alert: SpselWarning) -> str:
    """The warning's message without its marked phrases."""
    return str(vars(alert).get("anonymous_text", alert))
