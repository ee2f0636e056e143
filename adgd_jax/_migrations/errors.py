"""The error bars that 0.3.0 stored, which have no hidden directions."""

from typing import Any

import jax.numpy as jnp

from adgd_jax._arrays.flat import ravel


def rows(found: Any) -> Any:
    """The ``_rows`` of an `Uncertainty`. A `CurveFit` had their first half, and others had none."""
    if found._rows is not None:
        missing = 2 * len(found.covariance) - len(found._rows)
        return jnp.pad(found._rows, ((0, missing), (0, 0))) if missing else found._rows
    errors = ravel(found.standard_errors)
    sizes, vectors = jnp.linalg.eigh(jnp.nan_to_num(found.correlation))
    known = jnp.sqrt(jnp.maximum(sizes, 0))[:, None] * vectors.T * errors[None]
    hidden = jnp.diag(jnp.where(jnp.isfinite(errors), 0, jnp.finfo(errors.dtype).max ** 0.5))
    return jnp.concatenate([jnp.where(jnp.isfinite(errors)[None], known, 0), hidden])
