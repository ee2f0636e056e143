"""Both solvers of these benchmarks solve the same problems. Their times are not tested."""

import csv

import numpy as np
import pytest

from experiments.benchmarks.first_answer import command as benchmark_first_answer
from experiments.benchmarks.first_answer import fits
from experiments.benchmarks.scale import command as benchmark_scale
from experiments.benchmarks.scale import jobs, solves


def tables(module, folder, *flags):
    module.main(["--quick", *flags, "--output", str(folder)])
    return {
        path.stem: list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
        for path in folder.glob("*/*.csv")
    }


def test_each_everyday_fit_has_a_new_size():
    cases = [build() for build in fits.FITS.values()]
    sizes = [case.x0.size for case in cases]
    assert len(set(sizes)) == len(sizes) >= 10
    assert (min(sizes), max(sizes)) == (2, 50)
    assert {fits.is_bounded(case) for case in cases} == {False, True}


def test_scipy_solves_the_l1_job_in_its_split_form(x64):
    case = jobs.l1_logistic(12)
    ours, theirs = (solve(case, 1e-8).params for solve in solves.SOLVERS.values())
    assert 0 < np.count_nonzero(ours) < ours.size
    np.testing.assert_allclose(ours, theirs, atol=1e-2)


@pytest.mark.slow
def test_first_answers_are_compared_at_the_same_answer(tmp_path):
    found = tables(benchmark_first_answer, tmp_path, "--warm", "--fit", "unmixing")
    assert len(found["means"]) == 2
    assert {(row["converged"], row["same answer"]) for row in found["warm"]} == {("True", "True")}


@pytest.mark.slow
def test_large_jobs_are_compared_at_the_same_accuracy(tmp_path):
    found = tables(benchmark_scale, tmp_path, "--steps", "--jobs", "--job", "obstacle")
    ours, theirs = found["jobs"]
    assert ours["arrived"] == theirs["arrived"] == "True"
    assert float(ours["value"]) == pytest.approx(float(theirs["value"]), rel=1e-6)
    assert [row["size"] for row in found["steps"]] == ["1000"]
