"""Frozen dataclasses that JAX can take as arguments."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field of a `pytree` that holds no array.

    JAX treats the field as a constant, and compiles again for each value. ``options`` go to
    `dataclasses.field`.
    """
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX can trace."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
