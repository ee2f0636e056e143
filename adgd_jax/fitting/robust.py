"""SciPy's robust losses. The cost is ½ Σ c² ρ(z), with z = (r/c)² for a residual r."""

from collections.abc import Callable
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace


class Loss(NamedTuple):
    """ρ and its first two derivatives, each a function of NumPy's or JAX's module and of z."""

    rho: Callable[[Any, Vec], Vec]
    slope: Callable[[Any, Vec], Vec]
    curvature: Callable[[Any, Vec], Vec]


LOSSES = {
    "linear": Loss(lambda np, z: z, lambda np, z: np.ones_like(z), lambda np, z: np.zeros_like(z)),
    "soft_l1": Loss(
        lambda np, z: 2 * z / (np.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without its cancellation
        lambda np, z: (1 + z) ** -0.5,
        lambda np, z: -0.5 * (1 + z) ** -1.5,
    ),
    "huber": Loss(
        lambda np, z: np.where(z <= 1, z, 2 * np.sqrt(np.maximum(z, 1)) - 1),
        lambda np, z: np.maximum(z, 1) ** -0.5,
        lambda np, z: np.where(z <= 1, 0, -0.5 * np.maximum(z, 1) ** -1.5),
    ),
    "cauchy": Loss(
        lambda np, z: np.log1p(z), lambda np, z: 1 / (1 + z), lambda np, z: -((1 + z) ** -2)
    ),
    "arctan": Loss(
        lambda np, z: np.arctan(z),
        lambda np, z: 1 / (1 + z**2),
        lambda np, z: -2 * z / (1 + z**2) ** 2,
    ),
}


def cost(loss: str, scale: Scalar, residuals: Vec) -> Scalar:
    """The objective."""
    np = namespace(residuals).dense
    if loss == "linear":
        return np.sum(residuals**2) / 2
    return scale**2 * np.sum(LOSSES[loss].rho(np, (residuals / scale) ** 2)) / 2


def weights(loss: str, scale: Scalar, residuals: Vec) -> tuple[Vec, Vec]:
    """The cost's first derivative in each residual, over that residual; and its second."""
    np, z = namespace(residuals).dense, (residuals / scale) ** 2
    slope = LOSSES[loss].slope(np, z)
    return slope, slope + 2 * z * LOSSES[loss].curvature(np, z)
