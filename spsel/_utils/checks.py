"""Checks of the arguments that many functions share, and of optional packages."""

import importlib
from types import ModuleType

import numpy as np

from spsel._utils.exceptions import InputError


def check_count(value: object, name: str, least: int) -> None:
    """Refuse a value, called ``name`` in the message, unless it is an integer >= ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that does not lie strictly between 0 and 1."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}, but must lie between 0 and 1: 0.05 gives 95%.")


def require(module: str, extra: str) -> ModuleType:
    """Import and return a module, or raise an error that names spsel's ``extra`` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f'This needs {package}: pip install "spsel[{extra}]".') from error
