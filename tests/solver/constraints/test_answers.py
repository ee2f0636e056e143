"""Random problems that are built around a known KKT point, in mixed units."""

import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import Cause, Constraint, minimize

PARAMS, ROWS = 6, 5


def loss(z, data):
    d = z / data["units"] - data["x"]
    return data["scale"] * (data["grad"] @ d + jnp.sum(jnp.cosh(data["root"] @ d / 4) * 16))


def values(z, data):
    d = z / data["units"] - data["x"]
    return data["rows"] * (1 + data["jacobian"] @ d + data["bends"] * (d @ d))


def instance(seed):
    """A convex problem with an equality, two active and two slack rows, and an active bound."""
    rng = np.random.default_rng(seed)
    x, jacobian = rng.normal(size=PARAMS), rng.normal(size=(ROWS, PARAMS))
    y = rng.uniform(0.3, 3, ROWS) * [rng.choice([-1, 1]), 1, -1, 0, 0]
    data = {
        "x": x,
        "jacobian": jacobian,
        "grad": np.eye(PARAMS)[0] - y @ jacobian,
        "root": np.eye(PARAMS) + 0.2 * rng.normal(size=(PARAMS, PARAMS)),
        "bends": rng.uniform(0, 0.3, ROWS) * [0, 1, -1, 1, 0],
        "scale": 10 ** rng.uniform(-3, 3),
        "rows": 10 ** rng.uniform(-3, 3, ROWS),
        "units": 10 ** rng.uniform(-3, 3, PARAMS),
    }
    limits = np.array([[1, -np.inf, 1, -np.inf, 0], [1, 1, np.inf, 2, 3]]) * data["rows"]
    lower = np.where(np.arange(PARAMS) == 0, x * data["units"], -np.inf)
    x0 = rng.normal(size=PARAMS) * rng.choice([0, 1, 3]) * data["units"]
    return data, x0, lower, limits, y * data["scale"] / data["rows"]


@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(25, 250), marks=pytest.mark.slow)], ids=str
)
def test_the_point_and_its_multipliers_are_found_in_any_units(eps, seeds):
    failed = []
    for seed in seeds:
        data, x0, lower, limits, y = instance(seed)
        constraint = Constraint(values, *limits)
        result = minimize(loss, x0, args=(data,), bounds=(lower, None), constraints=constraint)
        if not result.success:
            failed.append(seed)
            continue
        error = np.asarray(result.params) / data["units"] - data["x"]
        assert abs(error).max() < 300 * eps**0.75, seed
        np.testing.assert_allclose(result.multipliers, y, rtol=30 * eps**0.5, err_msg=str(seed))
    assert len(failed) <= len(seeds) // 100, failed


@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(5, 25), marks=pytest.mark.slow)], ids=str
)
@pytest.mark.slow
def test_an_impossible_limit_is_found_in_any_units(eps, seeds):
    for seed in seeds:
        data, x0, lower, limits, _ = instance(seed)
        least = 1 - np.sum(data["jacobian"][1] ** 2) / (4 * data["bends"][1])
        limits[1, 1] = (2 * least - 3) * data["rows"][1]
        constraint = Constraint(values, *limits)
        result = minimize(loss, x0, args=(data,), bounds=(lower, None), constraints=constraint)
        assert not result.success, seed
        assert result.cause == Cause.INFEASIBLE, seed


@pytest.mark.slow
def test_a_large_offset_does_not_let_a_weak_penalty_pass_for_noise():
    offset = 1e4
    for seed in range(20, 40):
        data, x0, lower, limits, _ = instance(seed)
        shift = offset * data["units"]
        data = {key: np.float32(x) for key, x in (data | {"x": data["x"] + offset}).items()}
        options = {"bounds": (lower + shift, None), "constraints": Constraint(values, *limits)}
        result = minimize(loss, np.float32(x0 + shift), args=(data,), **options)
        assert result.success, seed
        np.testing.assert_allclose(
            result.params / data["units"], data["x"], 5e-5, err_msg=str(seed)
        )


@pytest.mark.slow
def test_the_least_can_is_found_though_its_volume_has_no_gradient_on_the_bounds(eps):
    def area(x, volume):
        return 2 * np.pi * x[0] * (x[0] + x[1])

    holds = Constraint(lambda x, volume: np.pi * x[0] ** 2 * x[1] - volume, lower=0)
    for seed in range(150):
        rng = np.random.default_rng(seed)
        volume, start = 10 ** rng.uniform(-4, 2), np.exp(rng.normal(size=2))
        result = minimize(area, start, args=(volume,), bounds=(0, None), constraints=holds)
        assert result.success, seed
        radius = (volume / (2 * np.pi)) ** (1 / 3)
        np.testing.assert_allclose(result.params, [radius, 2 * radius], eps**0.5)


@pytest.mark.usefixtures("x64")
def test_a_can_of_any_volume_is_found_from_a_start_of_ones():
    for volume in 10.0 ** np.arange(-8, 11):
        result = minimize(
            lambda p: 2 * np.pi * p[0] * (p[0] + p[1]),
            np.ones(2),
            bounds=(0, None),
            constraints=Constraint(lambda p: np.pi * p[0] ** 2 * p[1], lower=volume),
            max_steps=1000,
        )
        radius = np.cbrt(volume / (2 * np.pi))
        assert result.success, volume
        np.testing.assert_allclose(result.params, [radius, 2 * radius], rtol=1e-7)


@pytest.mark.parametrize(("inactive", "upper"), [(lambda x: x[2], 4), (lambda x: x @ x, 1e4)])
def test_a_parameter_that_only_an_inactive_constraint_has_is_not_determined(eps, inactive, upper):
    constraints = [Constraint(lambda x: x[0] + x[1], 1, 1), Constraint(inactive, upper=upper)]
    result = minimize(
        lambda x: (x[0] - 3) ** 2 + (x[1] + 5) ** 2, jnp.zeros(3), constraints=constraints
    )
    assert result.message == "Converged, but the loss does not determine params[2]."
    np.testing.assert_allclose(result.params[:2], [4.5, -3.5], rtol=eps**0.5)
