"""A seeded slice of ``reliability``: 384 fits whose truth comes from Newton's method."""

import pytest

from experiments.benchmarks.reliability import runs, tables


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "bounds"),
    [
        ("weibull", "float32", "none"),
        ("two_exponentials", "float32", "none"),
        ("normal_mixture", "float64", "none"),
        ("tobit", "float64", "active"),
    ],
)
def test_no_success_is_false_and_few_fits_fail(family, dtype, bounds):
    found = runs.run(family, dtype, range(16), bounds=bounds)
    verdicts = [run.verdict for run in found]
    assert len(verdicts) == 96
    assert "false success" not in verdicts, tables.listing(found)
    assert verdicts.count("failure") <= 1, tables.listing(found)
