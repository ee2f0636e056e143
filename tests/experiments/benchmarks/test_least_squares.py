import csv

import numpy as np
import pytest

from experiments.benchmarks.least_squares import accuracy, nist
from experiments.benchmarks.least_squares import command as benchmark_least_squares
from experiments.datasets import DataError


def test_the_quick_run_solves_its_problems(tmp_path):
    benchmark_least_squares.main(["--quick", "--certified", "--output", str(tmp_path)])
    with open(tmp_path / "least_squares-quick" / "certified.csv") as file:
        ours = next(csv.DictReader(file))
    assert (ours["solver"], ours["solved"]) == ("least_squares", "6")


def test_the_judge_sees_a_success_that_is_no_minimum(x64):
    problem, eps = nist.made_up()[0], np.finfo(float).eps
    right, wrong = (accuracy.Answer(factor * problem.values, True, 1, 1) for factor in (1, 1.01))
    assert accuracy.judge(problem, right, eps) == (True, False)
    assert accuracy.judge(problem, wrong, eps) == (False, True)


@pytest.mark.slow
def test_nists_certified_values_and_errors(x64):
    try:
        problems = [nist.load(name) for name in nist.MODELS]
    except DataError:
        pytest.skip("nist is not in ADGD_DATA_DIR")
    for problem in problems:
        near = accuracy.solve(accuracy.OURS, problem, problem.starts[1])
        far = accuracy.solve(accuracy.OURS, problem, problem.starts[0])
        assert near.success
        assert far.success
        assert nist.digits(near.params, problem.values) > 9, problem.name
        assert accuracy.judge(problem, far, np.finfo(float).eps)[0], problem.name
