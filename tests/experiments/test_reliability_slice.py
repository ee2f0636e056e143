"""A seeded slice of ``benchmark_reliability``: 384 fits whose truth comes from Newton's method."""

import pytest

from experiments.benchmarks.reliability import runs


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
    found = runs.run(family, dtype, seeds=16, bounds=bounds, cache=None)
    assert len(found.instances) == 96
    assert not found.false_success.any()
    assert found.failure.sum() <= 1
