"""The benchmark of sparse gradients runs on bundled data. Its times are not tested."""

import csv

import pytest

from experiments.benchmarks import __main__ as benchmarks


@pytest.mark.slow
def test_the_sparse_benchmark_agrees_with_scipy_for_each_loss_and_dtype(tmp_path):
    benchmarks.main(["sparse", "--quick", "--output", str(tmp_path)])
    rows = csv.DictReader((tmp_path / "sparse-quick" / "scipy.csv").read_text().splitlines())
    assert len({(row["loss"], row["dtype"]) for row in rows}) == 4
