"""A description of a study that is the same in every process.

It heads the study's file, so that a run can tell whether an existing file is its own.

A study's `Plan` holds its seed, the ``alpha`` of its intervals, its estimators, and its *design*: a
function of ``seed`` that returns simulated ``data`` and their ``truth``, or a mapping of several
such *cells*.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import pandas as pd
from scipy import sparse

from spsel.montecarlo.replication import Plan


def identify(plan: Plan) -> dict[str, object]:
    """Return the description of a study, as its file's header holds it.

    It includes a digest of the first data set, which exposes changes that the design's name hides.
    """
    simulated = plan.design(seed=plan.seeds(0)[0])
    cells = simulated.values() if isinstance(simulated, Mapping) else [simulated]
    data = [[getattr(cell, name, None) for name in ("data", "truth")] for cell in cells]
    return {
        "seed": plan.seed,
        "alpha": plan.alpha,
        "design": _describe(plan.design),
        "estimators": _describe(plan.estimators),
        "simulated data": _digest(_describe(data)),
        "code": _digest(_describe([plan.design, plan.estimators], code=True)),
    }


def _digest(description: object) -> str:
    """Return a short hash of a description that is made of JSON values."""
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:16]


def _describe(value: object, parents: tuple[int, ...] = (), *, code: bool = False) -> object:
    """Describe any object by JSON values that hold no memory address.

    ``parents`` holds the ids of the objects that contain this one, so that a cycle ends. With
    ``code`` a named function is described by its body, and otherwise by its name. A lambda or an
    inner function is always described by its body and the values that it captured.
    """
    if id(value) in parents:
        return "..."
    describe_part = partial(_describe, parents=(*parents, id(value)), code=code)
    match value:
        case None | bool() | int() | str():
            return value
        case float():
            return f"{value:.12g}"
        case np.generic():
            return describe_part(value.item())
        case Mapping():
            return {str(key): describe_part(value[key]) for key in sorted(value, key=str)}
        case list() | tuple() | range():
            return [describe_part(item) for item in value]
        case set() | frozenset():
            return sorted(map(describe_part, value), key=str)
        case pd.DataFrame():
            return _digest(describe_part(dict(value.items())))
        case sparse.sparray() | sparse.spmatrix():
            entries = sparse.coo_array(value)
            return describe_part([entries.row, entries.col, entries.data])
        case partial():
            return [
                describe_part(value.func),
                describe_part(value.args),
                describe_part(value.keywords),
            ]
        case MethodType():
            return [value.__name__, describe_part(value.__self__)]
        case FunctionType() if code or "<" in value.__qualname__:
            # A lambda or an inner function has no name that would tell it from another.
            return _digest(describe_part([value.__code__, *_captured(value)]))
        case CodeType():
            return describe_part([value.co_code.hex(), value.co_names, value.co_consts])
        case FunctionType() | ModuleType() | type():
            return value.__name__

    if hasattr(value, "__array__"):
        return _describe_array(np.asarray(value))
    if dataclasses.is_dataclass(value):
        state = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if field.compare
        }
    elif hasattr(value, "__dict__"):
        # What the class also defines is a cached property, which comes and goes.
        state = {key: item for key, item in vars(value).items() if not hasattr(type(value), key)}
    else:
        return repr(value).split(" at 0x")[0]
    return [type(value).__name__, describe_part(state)]


def _captured(function: FunctionType) -> tuple[tuple[object, ...], tuple[object, ...]]:
    """Return a function's positional and keyword defaults as a pair, and its closure's values."""
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    return (function.__defaults__, function.__kwdefaults__), closure


def _describe_array(array: np.ndarray) -> object:
    """Describe a numeric array by its shape and a checksum, and any other by a digest."""
    if array.dtype.kind not in "biuf":
        return _digest([str(item) for item in array.ravel()])
    # Rounded, so that a study can move to a machine whose last bits differ.
    numbers = np.nan_to_num(array.ravel().astype(float), nan=0.5, posinf=1.5, neginf=-1.5)
    return f"{array.shape} {np.sum(numbers * np.cos(np.arange(array.size))):.8g}"
