"""One round of the check, on quadratics whose Hessian is known."""

import numpy as np
import pytest

from adgd_jax.solver.loop.iterate import Evaluation, describe
from adgd_jax.solver.stopping import check, rounds, state, watch
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.site import Site
from adgd_jax.solver.stopping.state import Phase

SIZE = 6


def quadratic(seed, eigenvalues):
    """A Hessian with these eigenvalues before its units are mixed, a minimiser, and the units."""
    rng = np.random.default_rng(seed)
    axes, units = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0], 10 ** rng.uniform(-6, 6, SIZE)
    hessian = (axes * eigenvalues) @ axes.T / np.outer(units, units)
    return hessian, units * rng.uniform(1, 2, SIZE), units


@np.errstate(all="ignore")
def one_round(hessian, minimiser, x):
    """The check when it has all its directions, and the evaluations that this took."""

    def at(x):
        grad = hessian @ x - hessian @ minimiser
        return describe(x, Evaluation(1 + (x - minimiser) @ grad / 2, grad), None)

    site = Site(at(x), x, watch.start_path(at(x)), None, None, None)
    now = rounds.begin_round(site, state.init(site), np.False_)
    for count in range(1, 200):
        now, _, settled = check.tell(site, now, at(check.ask(site, now)), True)
        if settled or now.phase > Phase.DIRECTION:
            return now, count
    raise AssertionError("The round did not end.")


@pytest.mark.parametrize(("condition", "least"), [(1e2, 100), (1e12, 95)])
def test_a_round_whitens_the_hessian_and_its_newton_step_is_exact(condition, least):
    """Two samples may understate the noise. Such a round ends early, and another follows."""
    whole = 0
    for seed in range(100):
        hessian, minimiser, units = quadratic(seed, np.geomspace(1, 1 / condition, SIZE))
        x = minimiser + 1e-3 * units
        found, count = one_round(hessian, minimiser, x)
        steps, error = found.round.basis.steps[: found.round.curved], x - minimiser
        left = error + found.round.newton
        np.testing.assert_allclose(steps @ hessian @ steps.T, np.eye(len(steps)), atol=0.5)
        assert left @ hessian @ left < 0.01 * (error @ hessian @ error)
        assert found.round.excess > 0
        assert count == SIZE + 2 or condition > 1e2
        whole += len(steps) == SIZE
    assert whole >= least


def test_a_point_a_rounding_from_the_minimiser_passes_and_one_a_thousand_away_does_not():
    passes = np.zeros(2)
    for seed in range(100):
        hessian, minimiser, _ = quadratic(seed, np.geomspace(1, 0.1, SIZE))
        for k, error in enumerate([1e-16, 2e-13]):
            x = minimiser * (1 + error * np.random.default_rng(seed).uniform(-1, 1, SIZE))
            passes[k] += one_round(hessian, minimiser, x)[0].round.excess == 0
    assert passes[0] >= 80
    assert passes[1] == 0


@pytest.mark.parametrize(
    ("last", "finding", "least"), [(0, Finding.FLAT, 85), (-1e-6, Finding.FALLING, 100)]
)
def test_a_round_ends_at_the_direction_without_positive_curvature(last, finding, least):
    right = 0
    for seed in range(100):
        hessian, minimiser, units = quadratic(seed, [1, 0.5, 0.3, 0.2, 0.1, last])
        found, _ = one_round(hessian, minimiser, minimiser)
        direction = found.search.direction
        curvature = direction @ hessian @ direction / np.sum((direction / units) ** 2)
        right += found.finding == finding and curvature < 1e-12
    assert right >= least
