"""No method beats the lower bound on Nesterov's quadratic."""

import csv
import functools
import inspect

import jax
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import problems
from experiments import worst_case
from experiments.harness import _race


@pytest.fixture
def problem(x64):
    return problems.worst_case_quadratic(20, smoothness=9.0, strong_convexity=1.0)


def test_the_bound_is_the_lectures(problem):
    """Here γ = ½, and ‖x*‖² is the sum of 4⁻ʲ, which is nearly ⅓."""
    bound = worst_case.lower_bound(problem, [0, 1, 5])
    np.testing.assert_allclose(bound, np.array([1, 1 / 4, 1 / 1024]) / 6, rtol=1e-5)


def test_every_exported_method_takes_part(problem):
    functions = filter(inspect.isfunction, map(vars(adgd_jax).get, adgd_jax.__all__))
    exported = {
        function
        for function in functions
        if inspect.signature(function).return_annotation is optax.GradientTransformationExtraArgs
    }
    factories = [e.factory for family in worst_case.families(problem).values() for e in family]
    entered = {getattr(factory, "func", factory) for factory in factories}
    # One is adgd without the minus sign, one is no method, and one is not of first order.
    assert exported - entered == {adgd_jax.scale_by_adgd, adgd_jax.chain, adgd_jax.newton}


@pytest.mark.slow
def test_no_method_beats_the_bound(tmp_path):
    worst_case.main(["--calls", "40", "--condition", "50", "--output", str(tmp_path)])
    with (tmp_path / "worst_case" / "convergence.csv").open(encoding="utf-8") as file:
        margins = {row["method"]: float(row["least gap / bound"]) for row in csv.DictReader(file)}
    assert {method: margin for method, margin in margins.items() if not 1 <= margin < 100} == {}


def test_a_method_that_is_told_the_hessian_does_beat_it(problem):
    inverse = np.linalg.inv(jax.jit(jax.hessian(problem.fun))(problem.x0, *problem.args))
    newton = functools.partial(optax.stateless, lambda gradient, _: -inverse @ gradient)
    (run,) = _race.race("Newton", problem, [_race.Entrant("gd", newton)], calls=10, tol=1e-12)
    assert worst_case.margin(problem, run.history) < 1e-6
