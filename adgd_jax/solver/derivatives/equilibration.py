"""Ruiz's equilibration of a matrix that is known only by its products."""

from collections.abc import Callable

from adgd_jax._arrays import Scalar, Vec, namespace


def equilibrate(multiply: Callable[[Vec], Vec], weights: Vec, passes: int, probes: int) -> Vec:
    """The diagonal W, improved from ``weights``, for which the rows of WAW have a like size.

    A pass halves the decades between the rows. A row of zeros keeps its weight.
    """
    xp = namespace(weights)

    def one_pass(carry: tuple[Scalar, Vec]) -> tuple[Scalar, Vec]:
        seed, weights = carry
        sizes = weights * row_sizes(multiply, weights, weights, probes, seed)
        return seed + probes, xp.divide(weights, xp.sqrt(sizes), weights)

    start = xp.asarray(0, "int32"), weights
    return xp.while_loop(lambda carry: carry[0] < passes * probes, one_pass, start)[1]


def row_sizes(
    multiply: Callable[[Vec], Vec], scales: Vec, like: Vec, probes: int, seed: Scalar = 0
) -> Vec:
    """The mean size of the products with ``scales`` at random signs, which are ``like`` this.

    That is about 0.6 of each row's 2-norm, with a relative error of 1/√probes.
    """
    xp = namespace(scales)

    def add_probe(carry: tuple[Scalar, Vec]) -> tuple[Scalar, Vec]:
        count, total = carry
        product = multiply(scales * xp.random_like(scales, seed + count))
        return count + 1, total + xp.where(xp.isfinite(product), abs(product), 0) / probes

    start = xp.asarray(0, "int32"), xp.zeros_like(like)
    return xp.while_loop(lambda carry: carry[0] < probes, add_probe, start)[1]
