"""The reliability benchmark's true answers are true, and it judges an answer fairly."""

import csv

import numpy as np
import pytest
import scipy.optimize

from experiments.benchmarks.reliability import command as benchmark_reliability
from experiments.benchmarks.reliability import instances, reference, runs


def draw(name, dtype="float64", bounds="none"):
    return instances.draw(runs.FAMILIES[name], dtype, range(2), decades=[3], bounds=bounds)


def verdict(name, case, x, cause=""):
    return runs.judge(runs.FAMILIES[name], case, np.asarray(x, float), True, cause)[0]


@pytest.mark.parametrize("bounds", instances.BOUNDS)
def test_the_reference_agrees_with_linear_algebra_on_raw_years(bounds):
    for case in draw("least_squares_years", bounds=bounds):
        (x, y), scale = case.fit.data, np.array([1, 2e3, 4e6])
        box = case.fit.lower * scale, case.fit.upper * scale
        expected = scipy.optimize.lsq_linear(x / scale, y, box, method="bvls", tol=1e-15)
        np.testing.assert_allclose(case.answer.x, expected.x / scale, rtol=1e-8)
        assert expected.active_mask.any() == (bounds == "active")


def test_the_rounded_answer_is_right_and_a_fit_without_the_square_is_not():
    for case in draw("least_squares_years", "float32"):
        x, y = case.fit.data
        line = [*np.linalg.lstsq(x[:, :2], y)[0], 0]
        assert verdict("least_squares_years", case, np.float32(case.answer.x)) == "right"
        assert verdict("least_squares_years", case, line, "FLAT") == "false success"


def test_switched_labels_are_another_minimum_and_a_near_miss_is_false():
    case = draw("two_exponentials")[0]
    switched = case.answer.x[[2, 3, 0, 1]]
    assert verdict("two_exponentials", case, switched * (1 + 1e-10)) == "other minimum"
    assert verdict("two_exponentials", case, switched * (1 + 1e-6)) == "false success"


def test_merged_components_are_a_true_success_only_if_called_flat():
    case = draw("two_exponentials")[0]
    t, y = case.fit.data
    a, b = scipy.optimize.root(
        lambda p: np.exp(-p[1] * t) * np.array([t**0, t]) @ (p[0] * np.exp(-p[1] * t) - y),
        [y[0], case.answer.x[1]],
        tol=1e-14,
    ).x
    # Of these two splits of the amplitude, one is a saddle and the other lies in a valley.
    splits = [[a / 2, b, a / 2, b], [2 * a, b, -a, b]]
    found = {verdict("two_exponentials", case, x, "FLAT") for x in splits}
    assert found == {"flat valley", "false success"}
    assert {verdict("two_exponentials", case, x) for x in splits} == {"false success"}


@pytest.mark.parametrize("x", [-20.0, -40.0, -835.0, np.nan])
def test_a_plateau_is_no_minimum(x):
    assert verdict("log_odds", draw("log_odds", "float32")[0], [x], "FLAT") == "false success"


def test_separable_classes_have_no_minimiser():
    fit = draw("log_odds")[0].fit._replace(data=(np.array([0.5]),))
    assert reference.solve(fit, np.zeros(1)) is None


def test_a_rebuilt_instance_has_its_truth_in_its_own_units(x64):
    fun, x0, args, bounds, truth = runs.rebuild("exact_linear", "float64", 6, 1, "poor")
    assert bounds is None
    assert fun(truth, *args) < 1e-25 < 1e-2 < fun(x0, *args)


@pytest.mark.slow
def test_a_quick_run_records_every_instance_and_catches_scipy_out(tmp_path, capsys):
    benchmark_reliability.main(["--quick", "--list", "--output", str(tmp_path)])
    (path,) = tmp_path.glob("*/runs.csv")
    rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
    assert len(rows) == 3 * 12
    assert any(row["verdict"] == "false success" for row in rows if "SciPy" in row["solver"])
    assert any(row["verdict"] == "right" and row["extra"] != "nan" for row in rows)
    assert "double_well" in capsys.readouterr().out
