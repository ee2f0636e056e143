"""The reliability benchmark's true answers are true, and it judges an answer fairly."""

import csv

import numpy as np
import pytest

from experiments import benchmark_reliability
from experiments.benchmarks.reliability import instances, runs


def draw(name, bounds="none"):
    return instances.draw(runs.FAMILIES[name], 3, bounds, None)


def test_the_reference_agrees_with_closed_forms():
    for case in draw("least_squares"):
        np.testing.assert_allclose(case.solution, np.linalg.lstsq(*case.data)[0], rtol=1e-9)
    for case in draw("log_rate", "active"):
        free = np.log(case.data[0])
        assert case.solution == np.clip(free, case.lower, case.upper) != free


def test_switched_labels_are_another_minimum_and_merged_ones_are_not():
    family, case = runs.FAMILIES["two_exponentials"], draw("two_exponentials")[0]
    switched, merged = case.solution[[2, 3, 0, 1]], case.solution[[0, 1, 0, 1]]
    np.testing.assert_allclose(runs.judge(family, case, switched * (1 + 1e-7), 1e-5), switched)
    for wrong in (switched * 1.001, merged):
        np.testing.assert_array_equal(runs.judge(family, case, wrong, 1e-5), case.solution)


@pytest.mark.parametrize("x", [-20.0, -40.0, -835.0, np.nan])
def test_a_plateau_is_no_minimum(x):
    family, case = runs.FAMILIES["log_odds"], draw("log_odds")[0]
    assert runs.judge(family, case, np.array([x]), 2e-2) == case.solution


def test_a_quick_run_records_every_instance_and_catches_scipy_out(tmp_path):
    benchmark_reliability.main(["--quick", "--no-extra", "--output", str(tmp_path)])
    (path,) = tmp_path.glob("*/runs.csv")
    rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
    assert len(rows) == 3 * 12
    scipy = [row for row in rows if row["solver"].startswith("SciPy")]
    assert any(row["false success"] == "True" for row in scipy)
    assert any(row["accurate"] == "True" for row in scipy)
