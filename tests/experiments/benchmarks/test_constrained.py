"""The benchmark of constraints: its judge, and a short run."""

import csv

import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks.constrained import command as benchmark_constraints
from experiments.benchmarks.constrained.case import Case


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ([-1, -1], True),
        ([1, 1], False),
        ([-0.99, -0.99], False),
        ([-1.01, -1.01], False),
        ([-1.001, -((2 - 1.001**2) ** 0.5)], False),
    ],
)
def test_the_judge_accepts_only_the_kkt_point(x64, x, expected):
    limits, free = (np.array([-np.inf]), np.array([2.0])), np.full(2, np.inf)
    case = Case("disc", jnp.sum, lambda x: (x @ x)[None], *limits, np.ones(2), (-free, free))
    assert case.is_kkt(np.array(x, float)) == expected


@pytest.mark.slow
def test_a_quick_run_solves_its_problems(tmp_path):
    benchmark_constraints.main(["--quick", "--output", str(tmp_path)])
    with (tmp_path / "constrained-quick" / "solved.csv").open() as file:
        ours = [row for row in csv.DictReader(file) if row["solver"] == "minimize"]
    assert [(row["solved"], row["false success"]) for row in ours] == [("2", "0")] * 4
