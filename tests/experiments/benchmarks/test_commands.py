"""The benchmarks run on bundled data, and their counts are right. Their times are not tested."""

import csv
import math

import pytest

from experiments.benchmarks.bounded import command as benchmark_prox
from experiments.benchmarks.osgm import command as benchmark_osgm
from experiments.benchmarks.sparse import command as benchmark_sparse
from experiments.benchmarks.speed import command as benchmark_speed
from experiments.benchmarks.speed import many_fits, overheads

pytestmark = pytest.mark.slow


@pytest.fixture
def tables(tmp_path):
    def run(module, *flags):
        module.main(["--quick", *flags, "--output", str(tmp_path)])
        return {
            path.stem: list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
            for path in tmp_path.glob("*/*.csv")
        }

    return run


def test_the_speed_benchmark_gives_a_row_for_each_measure(tables, monkeypatch):
    monkeypatch.setattr(overheads, "STEPS", 10)
    assert len(tables(benchmark_speed, "--update", "--steps", "--sweep")["speed"]) == 5


def test_the_solvers_of_many_fits_are_timed_at_the_same_accuracy(tables):
    rows = tables(benchmark_speed, "--fits")["fits"]
    assert len(rows) == 3
    assert all(float(row["worst error"]) <= many_fits.ACCURACY for row in rows)


def test_untuned_osgm_is_within_twice_its_best_rate(tables):
    for row in tables(benchmark_osgm)["least_squares"]:
        assert int(row["untuned"]) <= 2 * int(row["best swept"])


def test_accelerated_adproxgd_needs_fewer_calls_than_fista(tables):
    found = tables(benchmark_prox, "--fista")
    ratios = [int(row["adproxgd_accel"]) / int(row["FISTA"]) for row in found["fista"]]
    assert max(ratios) < 0.7
    mean = float(found["fista_ratios"][0]["adproxgd_accel"])
    assert mean == pytest.approx(math.prod(ratios) ** 0.5)


def test_minimize_and_scipy_reach_the_same_lasso(tables):
    (row,) = tables(benchmark_prox, "--calls")["calls"]
    assert float(row["ratio"]) == pytest.approx(int(row["minimize"]) / int(row["SciPy 10"]))
    assert abs(float(row["value less SciPy's"])) < 1e-5


def test_the_sparse_benchmark_agrees_with_scipy_for_each_loss_and_dtype(tables):
    assert len({(row["loss"], row["dtype"]) for row in tables(benchmark_sparse)["scipy"]}) == 4
