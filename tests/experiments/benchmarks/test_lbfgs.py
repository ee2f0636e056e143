"""The benchmark of `osgm_lbfgs` counts truly and leaves its tables. Its times are not tested."""

import csv

import pytest
import scipy.optimize

from adgd_jax import problems
from experiments.benchmarks.lbfgs import command as benchmark_lbfgs
from experiments.benchmarks.lbfgs import solvers


@pytest.mark.slow
def test_a_quick_run_reports_the_ratio_of_the_calls_it_lists(tmp_path, capsys):
    flags = ["--quick", "--calls", "--peers-only", "--match", "quadratic"]
    benchmark_lbfgs.main([*flags, "--output", str(tmp_path)])
    folder = tmp_path / "lbfgs-quick"
    (calls,), (ratios, *_) = (
        csv.DictReader((folder / name).read_text(encoding="utf-8").splitlines())
        for name in ("calls.csv", "call_ratios.csv")
    )
    expected = int(calls["osgm_lbfgs 30"]) / int(calls["SciPy 10"])
    assert float(ratios["geometric mean"]) == pytest.approx(expected)
    assert (folder / "profile.png").exists()
    assert "Quick run" in capsys.readouterr().out


@pytest.mark.usefixtures("x64")
def test_scipys_calls_are_those_that_it_reports_itself():
    problem = problems.rosenbrock(2)
    outcome = solvers.Counter(solvers.scipy_lbfgsb(10), problem.fun).run(problem, 1e-6)
    options = {"ftol": 0, "gtol": solvers.tolerance(problem, 1e-6)}
    own = scipy.optimize.minimize(
        scipy.optimize.rosen,
        problem.x0,
        jac=scipy.optimize.rosen_der,
        method="L-BFGS-B",
        options=options,
    )
    assert outcome.calls == pytest.approx(own.nfev, abs=1)
