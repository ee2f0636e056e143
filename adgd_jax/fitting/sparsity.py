"""A Jacobian's nonzeros, from one product for each group of columns that share no row.

The groups are those of Curtis, Powell and Reid (1974). In reverse mode they are groups of rows.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Which loads scipy.sparse at its first use.

# A row's groups are the bits of one integer. With more, products with the model itself are cheaper.
_MOST_GROUPS = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pattern:
    """Where a Jacobian may be nonzero.

    Attributes:
        rows: The row of each such entry, in rising order.
        columns: Its column.
        groups: The group of each column, or in reverse mode of each row.
        count: The number of groups.
        is_forward: The mode.
    """

    rows: Any
    columns: Any
    groups: Any
    count: int = dataclasses.field(metadata={"static": True})
    is_forward: bool = dataclasses.field(metadata={"static": True})

    def entries(self, function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, Any]:
        """``function(x)``, and the entries of its Jacobian."""
        seeds = jnp.arange(self.count)[:, None] == self.groups[None]
        if self.is_forward:
            along = jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,)), out_axes=(None, 0))
            values, products = along(seeds.astype(x.dtype))
            return values, products[self.groups[self.columns], self.rows]
        values, pullback = jax.vjp(function, x)
        (products,) = jax.vmap(pullback)(seeds.astype(values.dtype))
        return values, products[self.groups[self.rows], self.columns]


def read(given: Any, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    """``jac_sparsity``, checked, as a matrix of flags."""
    try:
        matrix = given if scipy.sparse.issparse(given) else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "jac_sparsity must be a SciPy sparse matrix, or an array that is not traced; got a "
            f"{type(given).__name__}."
        ) from error
    if matrix.shape != shape:
        raise ValueError(
            "jac_sparsity must have a row for each residual and a column for each parameter, "
            f"{shape}, got {matrix.shape}."
        )
    return scipy.sparse.csr_array(matrix != 0)


def grouped(matrix: "scipy.sparse.csr_array", is_forward: bool) -> Pattern | None:
    """The pattern of ``matrix``, or ``None`` if it has too many groups."""
    lines = matrix.tocsc() if is_forward else matrix
    taken = np.zeros(matrix.shape[not is_forward], np.uint64)
    indices, ends, groups = lines.indices.astype(np.intp), lines.indptr.tolist(), []
    for start, end in itertools.pairwise(ends):
        crossed = indices[start:end]
        used = int(np.bitwise_or.reduce(taken[crossed]))
        bit = ~used & (used + 1)  # The lowest that is not set.
        if bit >> _MOST_GROUPS:
            return None
        taken[crossed] |= np.uint64(bit)
        groups.append(bit.bit_length() - 1)
    entries = matrix.tocoo()
    rows, columns, numbers = (np.asarray(x, np.int32) for x in (entries.row, entries.col, groups))
    return Pattern(rows, columns, numbers, max(groups) + 1, is_forward)
