"""A sparse matrix laid out for XLA: rows cut into chunks of one width."""

import dataclasses
from typing import Any

import jax
import numpy as np

from adgd_jax.problems import _inputs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chunks:
    columns: jax.Array
    values: jax.Array
    rows: jax.Array
    height: int = dataclasses.field(metadata={"static": True})

    def times(self, x: jax.Array) -> jax.Array:
        values = self.values.reshape(self.values.shape + (1,) * (x.ndim - 1))
        sums = (values * x[self.columns]).sum(axis=1)
        return jax.ops.segment_sum(sums, self.rows, self.height, indices_are_sorted=True)


def _cut(csr: Any) -> Chunks:
    lengths = np.diff(csr.indptr)
    width = 8
    counts = -(-lengths // width)
    starts = (np.cumsum(counts) - counts) * width
    slots = np.arange(csr.nnz) + np.repeat(starts - csr.indptr[:-1], lengths)
    columns = np.zeros((counts.sum(), width), np.int32)
    values = np.zeros(columns.shape, csr.dtype)
    columns.flat[slots], values.flat[slots] = csr.indices, csr.data
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    return Chunks(*map(_inputs.to_device, (columns, values, rows)), len(lengths))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    by_row: Chunks
    by_column: Chunks

    @classmethod
    def from_scipy(cls, csr: Any) -> "SparseMatrix":
        return cls(_cut(csr), _cut(csr.T.tocsr()))

    def compose(self, outer: Any, x: jax.Array, *extra: Any) -> jax.Array:
        return outer(self.by_row.times(x), *extra)
