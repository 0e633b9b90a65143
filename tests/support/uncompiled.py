"""Run spsel's programs without compiling them, for tests that call many programs once each.

A program is traced as always. Its operations then run one by one in NumPy, or in JAX if they are
not listed here. On small data that takes a fraction of the time that XLA needs to compile it.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
from jax.extend.core import Literal
from scipy import special

from spsel._utils.compiling import Program

ELEMENTWISE = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "copy": np.asarray,
    "cos": np.cos,
    "eq": np.equal,
    "erf": special.erf,
    "erfc": special.erfc,
    "exp": np.exp,
    "expm1": np.expm1,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "tanh": np.tanh,
}


def _broadcast(x, *, shape, broadcast_dimensions, **_):
    sizes = dict(zip(broadcast_dimensions, np.shape(x), strict=True))
    return np.broadcast_to(np.reshape(x, [sizes.get(j, 1) for j in range(len(shape))]), shape)


def _product(a, b, *, dimension_numbers, **_):
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shared = dict(zip((*summed_b, *batch_b), (*summed_a, *batch_a), strict=True))
    axes_b = [shared.get(j, a.ndim + j) for j in range(b.ndim)]
    free = [j for j in (*range(a.ndim), *axes_b) if j not in shared.values()]
    return np.einsum(a, range(a.ndim), b, axes_b, [*batch_a, *free])


def _slice(x, *, start_indices, limit_indices, strides):
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _select(which, *cases):
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _scan(*values, jaxpr, num_consts, num_carry, length, reverse, **_):
    consts = values[:num_consts]
    carry = values[num_consts:][:num_carry]
    inputs = values[num_consts + num_carry :]
    outputs = [np.empty((length, *x.shape), x.dtype) for x in jaxpr.out_avals[num_carry:]]
    for step in range(length)[:: -1 if reverse else 1]:
        results = evaluate(jaxpr, *consts, *carry, *(x[step] for x in inputs))
        carry = results[:num_carry]
        for output, result in zip(outputs, results[num_carry:], strict=True):
            output[step] = result
    return [*carry, *outputs]


def _while(*values, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
    of_body = values[cond_nconsts:][:body_nconsts]
    carry = values[cond_nconsts + body_nconsts :]
    while evaluate(cond_jaxpr, *values[:cond_nconsts], *carry)[0]:
        carry = evaluate(body_jaxpr, *of_body, *carry)
    return carry


def _solve(*values, const_lengths, jaxprs):
    start = const_lengths.matvec + const_lengths.vecmat
    consts = values[start:][: const_lengths.solve]
    return evaluate(jaxprs.solve, *consts, *values[sum(const_lengths) :])


OPERATIONS = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "cond": lambda which, *x, branches, **_: evaluate(branches[int(which)], *x),
    "convert_element_type": lambda x, new_dtype, **_: np.asarray(x).astype(new_dtype),
    "custom_jvp_call": lambda *x, call_jaxpr, **_: evaluate(call_jaxpr, *x),
    "custom_linear_solve": _solve,
    "dot_general": _product,
    "integer_pow": lambda x, y: x**y,
    "jit": lambda *x, jaxpr, **_: evaluate(jaxpr, *x),
    "optimization_barrier": lambda *x: x,
    "reduce_and": lambda x, axes, **_: np.all(x, axes),
    "reduce_max": lambda x, axes, **_: np.max(x, axes),
    "reduce_or": lambda x, axes, **_: np.any(x, axes),
    "reduce_sum": lambda x, axes, **_: np.sum(x, axes, x.dtype),
    "scan": _scan,
    "select_n": _select,
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *x, axis: np.stack(x, axis),
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "while": _while,
}


def _apply(equation, inputs):
    name = equation.primitive.name
    if name in ELEMENTWISE:
        return ELEMENTWISE[name](*inputs)
    if name in OPERATIONS:
        return OPERATIONS[name](*inputs, **equation.params)
    if name == "div" and inputs[0].dtype.kind == "f":
        return inputs[0] / inputs[1]
    if name == "reshape" and equation.params["dimensions"] is None:
        return np.reshape(inputs[0], equation.params["new_sizes"])
    return jax.device_get(equation.primitive.bind(*inputs, **equation.params))


def evaluate(closed, *arguments):
    """The values of a traced function's outputs."""
    jaxpr = closed.jaxpr
    names = *jaxpr.constvars, *jaxpr.invars
    known = dict(zip(names, map(np.asarray, (*closed.consts, *arguments)), strict=True))

    def read(atom):
        return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


@functools.cache
def _tracer(program):
    return jax.make_jaxpr(program._function, return_shape=True)


def _call(program, *arguments):
    leaves = jax.tree.leaves(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return program._function(*arguments)
    closed, shapes = _tracer(program)(*arguments)
    with np.errstate(all="ignore"):
        outputs = evaluate(closed, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.device_put(outputs))


@contextmanager
def uncompiled() -> Iterator[None]:
    with mock.patch.object(Program, "__call__", _call):
        yield
