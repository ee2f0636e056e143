import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from adgd_jax import Constraint, least_squares, multistart

# Himmelblau's function has these four minima, all of value zero.
MINIMA = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def himmelblau(p, a):
    return p["x"] ** 2 + p["y"] - a, p["x"] + p["y"] ** 2 - 7


@pytest.mark.parametrize("batch_size", [None, pytest.param(60, marks=pytest.mark.slow)])
def test_minima_of_one_value_are_told_apart_and_counted(batch_size):
    x, y = np.random.default_rng(0).uniform(-5, 5, (2, 60))
    x[0] = np.nan
    options = {"solver": least_squares, "args": (11.0,), "batch_size": batch_size}
    runs = multistart(himmelblau, {"x": x, "y": y}, **options)
    minima = runs.minima()
    found = sorted([float(result.params["x"]), float(result.params["y"])] for result, _ in minima)
    assert_allclose(found, MINIMA, 1e-5)
    assert sum(count for _, count in minima) == 59
    assert str(runs).splitlines()[0] == "4 distinct minima from 60 starts"
    assert "1 ended as NON_FINITE" in str(runs)
    assert runs.best().value < 1e-10


def test_the_best_is_the_lowest_within_the_bounds():
    runs = multistart(lambda x: jnp.cos(x) + x / 10, np.linspace(0, 20, 21), bounds=(1, 20))
    expected = np.pi * np.array([1, 3, 5]) - np.arcsin(0.1)
    assert_allclose([result.params for result, _ in runs.minima()], [*expected, 20], 1e-5)
    assert_allclose(runs.best().params, expected[0], 1e-5)


@pytest.mark.parametrize("batch_size", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_constraints_reach_the_solver(batch_size):
    starts, circle = [[1.0, 0.5], [-1.0, -0.2], [0.3, 0.9]], Constraint(lambda x: x @ x, 1, 1)
    runs = multistart(lambda x: -x[0] * x[1], starts, constraints=circle, batch_size=batch_size)
    assert sorted(count for _, count in runs.minima()) == [1, 2]
    assert_allclose(abs(runs.best().params), 0.5**0.5, 1e-4)


@pytest.mark.parametrize("starts", [1.0, np.zeros((0, 2)), {"x": np.ones(3), "y": np.ones(4)}])
def test_starts_need_one_leading_axis(starts):
    with pytest.raises(ValueError, match="a row for each start"):
        multistart(jnp.sum, starts)


def test_far_starts_merge_no_minima_and_a_list_of_arrays_is_not_guessed_at():
    runs = multistart(lambda x: (x**2 - 1) ** 2, [-300, -2, 2, 300])
    assert sorted(round(float(result.params)) for result, _ in runs.minima()) == [-1, 1]
    with pytest.raises(ValueError, match=r"jnp.stack\(starts\).*tuple\(starts\)"):
        multistart(lambda x: x @ x, [np.ones(2), np.zeros(2), np.ones(2)])


def test_a_single_start_in_the_place_of_many_is_explained():
    with pytest.raises(TypeError, match="Each row of starts is one start"):
        multistart(lambda p: sum(x**2 for x in p), [1.0, 1.0, 1.0])
