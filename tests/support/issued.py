"""Assertions on a warning's class and causes, which hold however its sentence is worded.

A cause is what the warning names (a column, term, option, count or value), or a key word for the
fault. One warning must hold all the causes, in any order. A word matches from its start, so
"isolate" finds "isolates", and also with a capital. A number matches whole, so 3 does not find
"30", "-3" or "3.5". A compiled pattern is searched for as it is.
"""

import re

import pytest


def _cause_pattern(cause):
    if isinstance(cause, re.Pattern):
        return cause.pattern
    text = str(cause)
    capitalised = text[0].upper() + text[1:]
    pattern = f"(?:{re.escape(text)}|{re.escape(capitalised)})"
    if text[0].isdigit():
        pattern = r"(?<![\w.-])(?<!\d,)" + pattern
    elif text[0].isalpha():
        pattern = r"\b" + pattern
    if text[-1].isdigit():
        pattern += r"(?![.,]?\d)"
    return pattern


def _pattern(causes):
    return "(?s)^" + "".join(f"(?=.*(?:{_cause_pattern(cause)}))" for cause in causes)


def _unwrapped(issued):
    """The warnings themselves, where ``issued`` may hold the records of ``catch_warnings``."""
    return [getattr(entry, "message", entry) for entry in issued]


def matching(issued, category, *causes):
    """The texts of the warnings in ``issued`` that have this class and all these causes."""
    pattern = _pattern(causes)
    texts = [str(alert) for alert in _unwrapped(issued) if isinstance(alert, category)]
    return [text for text in texts if re.search(pattern, text)]


def _failure(expected, issued, category, causes):
    lines = [f"  {type(alert).__name__}: {alert}" for alert in _unwrapped(issued)]
    heading = f"Expected {expected} {category.__name__} with the causes {causes}. Issued:"
    return "\n".join([heading, *(lines or ["  nothing"])])


def warned(issued, category, *causes):
    """Assert that a warning in ``issued`` has this class and these causes, and give its text."""
    __tracebackhide__ = True
    texts = matching(issued, category, *causes)
    assert texts, _failure("some", issued, category, causes)
    return texts[0]


def not_warned(issued, category, *causes):
    """Assert that no warning in ``issued`` has this class and these causes."""
    __tracebackhide__ = True
    assert not matching(issued, category, *causes), _failure("no", issued, category, causes)


def warns(category, *causes):
    """``pytest.warns`` for a warning with this class and these causes."""
    return pytest.warns(category, match=_pattern(causes))
