"""The equations are the ones that they claim to be, and the race counts truly."""

import csv
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks.pinn import command as pinn
from experiments.benchmarks.pinn.equations import EQUATIONS, Field

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("equation", EQUATIONS.values(), ids=EQUATIONS)
def test_the_solution_solves_its_equation(equation):
    points, h = 0.99 * equation.draw(0)[1].inside, 1e-5
    u, shifts = equation.solution, h * np.eye(points.shape[1])
    first = [(u(points + d) - u(points - d)) / (2 * h) for d in shifts]
    second = [(u(points + d) - 2 * u(points) + u(points - d)) / h**2 for d in shifts]
    residual = equation.residual(Field(u(points), first, second), points)
    np.testing.assert_allclose(residual, 0, atol=1e-3)


def test_the_derivatives_of_the_network_are_those_of_jax():
    equation = EQUATIONS["burgers"]
    params = np.random.default_rng(0).normal(size=len(equation.draw(0)[0]))

    def u(point):
        return equation.field(params, point[None]).value[0]

    @jax.jit
    def both(point):
        field = equation.field(params, point[None])
        expected = jnp.hstack([jax.grad(u)(point), jnp.diag(jax.hessian(u)(point))])
        return jnp.hstack(field.first + field.second), expected

    np.testing.assert_allclose(*both(jnp.array([0.3, -0.6])), rtol=1e-10)


@pytest.mark.parametrize("name", ["ssbroyden", "scipy", "adam_lbfgs"])
@pytest.mark.slow
def test_the_calls_that_are_reported_were_made(name):
    class Counted:
        calls = 0

        def loss(self, x, data):
            jax.debug.callback(self.count)
            return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

        def count(self):
            self.calls += 1

    equation = Counted()
    records = pinn.SOLVERS[name](equation, -np.ones(8), (), 30, time.perf_counter)
    jax.effects_barrier()
    for_records = 1 if name == "scipy" else len(records)
    assert 30 <= records[-1].calls == equation.calls - for_records


@pytest.mark.slow
def test_a_quick_run_reports_the_ratio_of_the_losses_it_lists(tmp_path):
    pinn.main(["--quick", "--solver", "scipy_bfgs", "--output", str(tmp_path)])
    losses, (seed,) = (
        list(csv.DictReader((tmp_path / "pinn-quick" / name).read_text("utf-8").splitlines()))
        for name in ("solvers.csv", "seeds.csv")
    )
    ours, default, _ = (float(row["loss"]) for row in losses)
    assert float(seed["default's loss over ours"]) == pytest.approx(default / ours)
    assert (tmp_path / "pinn-quick" / "pinn_error.png").exists()


@pytest.mark.slow
def test_a_quick_timing_of_a_step(tmp_path, capsys):
    pinn.main(["--quick", "--step-cost", "--output", str(tmp_path)])
    assert "copy, ms" in capsys.readouterr().out
