"""A sparse matrix laid out for XLA, whose gathers are fast and whose scatters are slow.

Each row is cut into chunks of one size, and its last chunk is padded with zeros. A product is then
a gather, a sum within each chunk, and a scatter of one number a chunk. Reverse-mode autodiff would
turn the gather into a scatter of one number an *entry*, so Aᵀ is stored too, and
`compose` tells JAX to use it.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_derivatives import SymbolicZero

from adgd_jax.problems import _inputs

_DEPTHS = range(1, 17)  # Gathers are unrolled this deep, which takes time to compile.
_LANES = (1, 16)
_SCATTER_COST = 4  # Measured on a CPU, in gathered entries.
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chunks:
    """The rows of a matrix, in chunks of depth × lanes entries.

    Attributes:
        columns: The column of each entry, with shape (depth, chunks, lanes). Padding points one
            past the last column.
        values: The entries, in that shape, or ``None`` if all are 1.
        rows: The row of each chunk, in order, or ``None`` if each row is exactly one chunk.
        height: The number of rows.
    """

    columns: jax.Array
    values: jax.Array | None
    rows: jax.Array | None
    height: int = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """A and Aᵀ, as a pytree of arrays."""

    matrix: Chunks
    transpose: Chunks

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.height, self.transpose.height


def from_scipy(csr: Any) -> SparseMatrix:
    """Lays out a CSR array."""
    return SparseMatrix(_cut(csr), _cut(csr.T.tocsr()))


def to_scipy(a: SparseMatrix) -> Any:
    """The same matrix as a float64 CSR array."""
    chunks = a.matrix
    rows = np.arange(chunks.height) if chunks.rows is None else np.asarray(chunks.rows)
    values = np.asarray(1 if chunks.values is None else chunks.values, float)
    values, rows, columns = np.broadcast_arrays(values, rows[:, None], np.asarray(chunks.columns))
    real = columns < a.shape[1]
    return scipy.sparse.csr_array((values[real], (rows[real], columns[real])), a.shape)


def _cut(csr: Any) -> Chunks:
    height, width = csr.shape
    lengths = np.diff(csr.indptr)
    depth, lanes = min(itertools.product(_DEPTHS, _LANES), key=lambda s: _cost(lengths, *s))
    counts = _chunk_counts(lengths, depth * lanes)
    starts = (np.cumsum(counts) - counts) * depth * lanes
    slots = np.arange(csr.nnz) + np.repeat(starts - csr.indptr[:-1], lengths)

    def lay_out(entries: np.ndarray, padding: int, dtype: Any) -> jax.Array:
        padded = np.full((counts.sum(), depth, lanes), padding, dtype)
        padded.flat[slots] = entries
        return _inputs.to_device(padded.swapaxes(0, 1))

    rows = np.repeat(np.arange(height, dtype=np.int32), counts)
    return Chunks(
        columns=lay_out(csr.indices, width, np.min_scalar_type(width)),
        values=None if (csr.data == 1).all() else lay_out(csr.data, 0, csr.dtype),
        rows=None if (counts == 1).all() else _inputs.to_device(rows),
        height=height,
    )


def _chunk_counts(lengths: np.ndarray, size: int) -> np.ndarray:
    """Chunks for each row. An empty row gets one only where that does away with the scatter."""
    return np.ones_like(lengths) if lengths.max() <= size else -(-lengths // size)


def _cost(lengths: np.ndarray, depth: int, lanes: int) -> int:
    """The time of a product in this layout, in gathered entries."""
    scatter = 0 if lengths.max() <= depth * lanes else _SCATTER_COST
    return int(_chunk_counts(lengths, depth * lanes).sum()) * ((depth + 1) * lanes + scatter)


def _times(chunks: Chunks, x: jax.Array) -> jax.Array:
    """The product with a vector, or with each column of a matrix."""
    if x.ndim == 2:
        return jax.vmap(_times, in_axes=(None, 1), out_axes=1)(chunks, x)
    zeros = jnp.zeros(chunks.height, x.dtype)
    if chunks.rows is not None:
        sums = _chunk_sums(chunks, x)
        return zeros.at[chunks.rows].add(sums, indices_are_sorted=True, **_UNCHECKED)
    # The branch keeps the sums in one kernel. XLA would otherwise copy them into each consumer and
    # store every gather on the way, and in JAX 0.10 an `optimization_barrier` does not stop it.
    always = chunks.columns[0, 0, 0] <= len(x)
    return jax.lax.cond(always, lambda: _chunk_sums(chunks, x), lambda: zeros)


def _chunk_sums(chunks: Chunks, x: jax.Array) -> jax.Array:
    """Sums over depth by unrolling and over lanes by a dot: XLA fuses no gather into `sum`."""
    padded = jnp.pad(x, (0, 1))
    terms = [padded.at[columns].get(**_UNCHECKED) for columns in chunks.columns]
    if chunks.values is not None:
        terms = [term * values for term, values in zip(terms, chunks.values, strict=True)]
    lanes = functools.reduce(operator.add, terms)
    return jnp.matmul(lanes, jnp.ones(lanes.shape[1], x.dtype), precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def compose(
    outer: Callable[..., jax.Array], a: SparseMatrix, x: jax.Array, extra: tuple[jax.Array, ...]
) -> jax.Array:
    """The scalar ``outer(A @ x, *extra)``, whose gradient in x is a product with the stored Aᵀ."""
    return outer(_times(a.matrix, x), *extra)


@functools.partial(compose.defjvp, symbolic_zeros=True)
def _compose_jvp(
    outer: Callable[..., jax.Array], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    """⟨Aᵀ∇outer, dx⟩ and the data's terms. Unlike a `custom_vjp`, it serves both modes."""
    (a, x, extra), (da, dx, dextra) = primals, tangents
    value, (slope, extra_slopes) = jax.value_and_grad(
        lambda product, extra: outer(product, *extra), argnums=(0, 1)
    )(_times(a.matrix, x), extra)
    pairs = [(_times(a.transpose, slope), dx), *zip(extra_slopes, dextra, strict=True)]
    if da.matrix.values is not None and not isinstance(da.matrix.values, SymbolicZero):
        pairs.append((slope, _times(dataclasses.replace(a.matrix, values=da.matrix.values), x)))
    terms = (jnp.sum(g * d) for g, d in pairs if not isinstance(d, SymbolicZero))
    return value, sum(terms, jnp.zeros_like(value))
