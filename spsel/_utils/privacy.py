"""The parts of a warning that tell of single rows or units, which a saved file leaves out."""

from typing import TypeVar

from spsel._utils.exceptions import SpselWarning

Alert = TypeVar("Alert", bound=SpselWarning)


def naming(alert: Alert, *phrases: str) -> Alert:
    """Mark the phrases of a warning that name rows or units. It must read well without them."""
    vars(alert)["personal_phrases"] = phrases
    return alert


def anonymous(alert: Alert) -> Alert:
    """The warning without its marked phrases."""
    message = str(alert)
    for phrase in vars(alert).get("personal_phrases", ()):
        message = message.replace(phrase, "")
    return type(alert)(message)
