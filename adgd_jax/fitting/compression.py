"""A square matrix that stands for a Jacobian too large to form, from products with JᵀJ."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax._arrays import Vec, flat, namespace
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.inputs.programs import Staged

# A Jacobian is formed up to this many entries, which take 128 MB in float64. With this few
# parameters it is formed at any size, since it is a small multiple of the data.
_MOST_ENTRIES, _FEW_PARAMS = 2**24, 32
# The second measurement has the Jacobian's digits, and the third tells its zeros from its rounding.
_MOST_REPEATS = 2


class Linear(NamedTuple):
    """What error bars need of the residuals r and their Jacobian J.

    Attributes:
        values: r.
        columns: Jᵀ, or any C with CCᵀ = JᵀJ.
        grad: The gradient of the cost.
        sizes: How far each residual moves if the free parameters move by their own size.
    """

    values: Vec
    columns: Vec
    grad: Vec
    sizes: Vec


def is_too_large(count: int, size: int) -> bool:
    """Whether a Jacobian of ``count`` rows and ``size`` columns is."""
    return size > _FEW_PARAMS and count * size > _MOST_ENTRIES


def linearise(problem: Problem, params: ArrayTree, free: np.ndarray) -> Linear | None:
    """In NumPy; or ``None`` if JAX has no finite products. ``free`` is the params, or 0 if held.

    JᵀJ squares the condition number. So where that is large, it is measured again along the basis
    that whitens it.
    """
    eps, basis = np.finfo(free.dtype).eps, np.eye(len(free), dtype=free.dtype)
    inputs = params, problem.scale, free * namespace(free).random_like(free, 0)
    rule = functools.partial(_products, problem)
    if (products := problem.function.attempt(("gram", problem.loss), rule, *inputs, basis)) is None:
        return None
    values, gram, grad, changes = map(np.asarray, products(*inputs, basis))
    if not np.isfinite(gram).all():
        return None
    norms = np.sqrt(gram.diagonal())
    units = 1 / np.where(norms > 0, norms, 1)
    basis, columns = basis * units, basis * norms
    sizes, turn = np.linalg.eigh(units[:, None] * gram * units)
    for _ in range(_MOST_REPEATS):
        if sizes[0] >= eps**0.5 * sizes[-1]:
            break
        roots = np.sqrt(np.maximum(sizes, eps * sizes[-1]))
        basis, columns = (turn / roots).T @ basis, columns @ (turn * roots)
        # Of two mirrored entries, that from the weaker direction's product has the smaller error.
        sizes, turn = np.linalg.eigh(np.asarray(products(*inputs, basis)[1]) @ basis.T, "U")
    return Linear(values, columns @ (turn * np.sqrt(np.maximum(sizes, 0))), grad, abs(changes))


def _products(
    problem: Problem, function: Staged, params: ArrayTree, scale: Numeric, moves: Vec, basis: Vec
) -> tuple[Vec, ...]:
    values, pull = jax.vjp(lambda x: function.inline(flat.unravel(x, params)), flat.ravel(params))
    push, slopes = jax.vjp(pull, values)[1], problem._replace(scale=scale).slopes(values)
    rows = jax.lax.map(lambda row: pull(push((row,))[0])[0], basis)
    return values, rows, pull(slopes)[0], push((moves,))[0]
