"""The bounded benchmark's residual is right, and its problems have their published minima."""

import jax
import numpy as np
import pytest

from experiments.benchmarks.bounded import classic, solvers
from experiments.benchmarks.bounded.case import Case


@pytest.mark.parametrize(
    ("options", "x", "grad", "expected"),
    [
        ({"lower": 0.0}, [0, 0, 1], [7, -3, 4], 5),
        ({"lower": 0.0, "upper": np.array([1, 1, 0])}, [1, 1, 0], [-7, 3, 9], 3),
        ({"l1": 1.0}, [0, 0, 2, -2], [0.5, -4, 3, 1], 5),
    ],
)
def test_the_residual_is_the_least_subgradient(options, x, grad, expected):
    assert Case(None, None, **options).residual(np.array(x), np.array(grad)) == expected


@pytest.mark.parametrize(
    ("name", "minimum"),
    [("HS4", 8 / 3), ("HS5", -(3**0.5) / 2 - np.pi / 3), ("HS45", 1), ("HS110", -45.77846971)],
)
def test_scipy_finds_the_known_minimum_and_the_cache_gives_it_back(name, minimum, tmp_path):
    case = classic.cases()[name]()
    with jax.enable_x64():
        outcome = solvers.peer(case, 10, tmp_path)
        assert outcome == solvers.peer(case, 10, tmp_path)
    assert outcome.solved
    assert outcome.value == pytest.approx(minimum)
