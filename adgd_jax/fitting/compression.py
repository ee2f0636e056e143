"""A square matrix that stands for a Jacobian too large to form, from products with JᵀJ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from adgd_jax._arrays import Vec, flat, namespace
from adgd_jax.solver.inputs.programs import Staged

# A Jacobian is formed up to this many entries, which take 128 MB in float64. With this few
# parameters it is formed at any size, since it is a small multiple of the data.
_MOST_ENTRIES, _FEW_PARAMS = 2**24, 32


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


def linearise(
    function: Staged, params: Vec, free: np.ndarray, slopes: Callable[[Vec], Vec]
) -> Linear | None:
    """In NumPy; or ``None`` if JAX has no finite products. ``free`` is the params, or 0 if held.

    JᵀJ squares the condition number. So it is measured again, along the basis that whitens it.
    """
    x, zeros = flat.ravel(params, np), np.zeros(function.shapes.size, function.shapes.dtype)
    moves, eye = free * namespace(x).random_like(x, 0), np.eye(len(x), dtype=x.dtype)
    if (products := function.attempt("gram", _products, params, eye, zeros, moves)) is None:
        return None
    values, gram, _, changes = map(np.asarray, products(params, eye, zeros, moves))
    if not np.isfinite(gram).all():
        return None
    norms = np.sqrt(gram.diagonal())
    units = 1 / np.where(norms > 0, norms, 1)
    sizes, vectors = np.linalg.eigh(units[:, None] * gram * units)
    roots = np.sqrt(np.maximum(sizes, np.finfo(x.dtype).eps * max(sizes[-1], 1)))
    basis = units * (vectors / roots).T
    _, again, grad, _ = map(np.asarray, products(params, basis, slopes(values), moves))
    sizes, turn = np.linalg.eigh(again @ basis.T)
    columns = norms[:, None] * (vectors * roots) @ (turn * np.sqrt(np.maximum(sizes, 0)))
    return Linear(values, columns, grad, abs(changes))


def _products(
    function: Staged, params: Vec, basis: Vec, slopes: Vec, moves: Vec
) -> tuple[Vec, ...]:
    x = flat.ravel(params)
    values, pull = jax.vjp(lambda x: function.inline(flat.unravel(x, params)), x)
    push = jax.vjp(pull, values)[1]
    rows = jax.lax.map(lambda row: pull(push((row,))[0])[0], basis)
    return values, rows, pull(slopes)[0], push((moves,))[0]
