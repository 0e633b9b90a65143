"""Functions that take NumPy or JAX arrays, and return the same kind.

Code that is built on them serves compiled programs, and also runs in NumPy without compiling.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import special

Rows = Any  # a NumPy or a JAX array with an entry for each row, or one number for all


def namespace(values: Rows) -> ModuleType:
    """Return ``numpy`` for a NumPy array, and ``jax.numpy`` for anything else."""
    return np if isinstance(values, np.ndarray) else jnp


def log_cdf(z: Rows) -> Rows:
    """Return log Φ(z), the log of the standard normal distribution function."""
    return special.log_ndtr(z) if isinstance(z, np.ndarray) else log_ndtr(z)
