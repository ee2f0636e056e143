"""Hundreds of seeded regressions, well and ill conditioned, against float64 NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

from adgd_jax import Cause, minimize

RUNS, ROWS = 120, 200
FEATURES = {
    "centred": lambda rng: np.c_[np.ones(ROWS), rng.normal(size=(ROWS, 2))],
    "years": lambda rng: np.vander(rng.integers(1990, 2021, ROWS), 3),
    "offset": lambda rng: np.c_[np.ones(ROWS), rng.normal([1e4, 0], 1, (ROWS, 2))],
    "degree 6": lambda rng: np.vander(rng.uniform(size=ROWS), 7),
}


def logistic(w, features, labels):
    logits = features @ w
    return jnp.mean(jnp.logaddexp(0, logits) - labels * logits)


def logistic_in_two_terms(w, features, labels):
    """Its gradient is the difference of two large sums, with ten times the noise."""
    return jnp.mean(jnp.logaddexp(0, features @ w) - labels * (features @ w))


def squares(w, features, targets):
    return jnp.mean((features @ w - targets) ** 2)


def draw(kind, seed):
    """Features in units spread over 0, 6 or 12 decades; an orthonormal basis; and a signal."""
    rng = np.random.default_rng(seed)
    features = FEATURES[kind](rng)
    units = 2.0 ** rng.integers(-10 * (seed % 3), 10 * (seed % 3) + 1, features.shape[1])
    features = np.float32(features * units).astype(float)
    basis = np.linalg.qr(features / units)[0] * ROWS**0.5
    return rng, features, basis, basis @ rng.normal(0, 0.5, len(units))


def logistic_problem(kind, seed):
    rng, features, basis, logits = draw(kind, seed)
    labels = 1.0 * (rng.random(ROWS) < expit(logits))
    return features, labels, newtons_logits(basis, labels)


def newtons_logits(basis, labels):
    w = np.zeros(basis.shape[1])
    for _ in range(15):
        p = expit(basis @ w)
        w -= np.linalg.solve(basis.T * (p * (1 - p)) @ basis, (p - labels) @ basis)
    return basis @ w


def logistic_loss(logits, labels):
    return np.mean(np.logaddexp(0, logits) - labels * logits)


def fit_each(loss, kind, dtype, driver="eager"):
    """For each seed, whether the fit is a success, and its loss above the least."""
    problems = [logistic_problem(kind, seed) for seed in range(RUNS)]
    features, labels, _ = (np.array(column, dtype) for column in zip(*problems, strict=True))

    def fit(*args):
        result = minimize(loss, np.zeros(features.shape[-1], dtype), args=args)
        return result.params, result.success

    if driver == "vmap":
        found, success = jax.vmap(fit)(features, labels)
    else:
        found, success = zip(*map(fit, features, labels), strict=True)
    excess = [
        logistic_loss(x @ np.asarray(w, float), y) - logistic_loss(best, y)
        for w, (x, y, best) in zip(found, problems, strict=True)
    ]
    return np.array(success), np.array(excess)


@pytest.mark.parametrize("driver", ["eager", "vmap"])
@pytest.mark.parametrize("kind", FEATURES)
@pytest.mark.slow
def test_a_logistic_fit_succeeds_only_at_the_least_loss(dtype, kind, driver):
    success, excess = fit_each(logistic, kind, dtype, driver)
    single = dtype == "float32"
    assert success.mean() >= (0.75 if single and kind == "years" else 0.97 if single else 1)
    assert excess[success].max() < (1e-3 if single else 1e-10)
    assert np.mean(excess < 1e-3) >= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["years", "offset"])
def test_a_slope_that_only_the_values_show_is_followed(kind):
    success, excess = fit_each(logistic_in_two_terms, kind, np.float32)
    assert np.all(excess[success] < 1e-3)
    assert np.median(excess) < 1e-3


@pytest.mark.parametrize("kind", ["centred", "degree 6"])
@pytest.mark.slow
def test_non_negative_least_squares_succeeds_only_at_the_least_loss(dtype, kind):
    for seed in range(RUNS):
        rng, features, _, signal = draw(kind, seed)
        targets = np.float32(signal + 0.3 * rng.normal(size=ROWS)).astype(float)
        least = scipy.optimize.nnls(features / np.abs(features).max(axis=0), targets)[1] ** 2 / ROWS
        args, x0 = (features.astype(dtype), targets.astype(dtype)), np.zeros(len(features.T), dtype)
        result = minimize(squares, x0, args=args, bounds=(0, None))
        value = np.mean((features @ np.asarray(result.params, float) - targets) ** 2)
        assert result.success, seed
        assert value == pytest.approx(least, rel=1e-5 if dtype == "float32" else 1e-12), seed


def test_poisson_regressions_in_mixed_units_match_newtons_method(dtype):
    def loss(w, features, counts):
        return jnp.mean(jnp.exp(features @ w) - counts * (features @ w))

    for seed in range(RUNS):
        rng = np.random.default_rng(seed)
        features = np.float32(np.c_[np.ones(80), rng.normal(size=80)]).astype(float)
        truth, units = rng.uniform([0, -1], [6, 1]), 2.0 ** (rng.integers(-10, 11, 2) * (seed % 3))
        counts = rng.poisson(np.exp(features @ truth))
        for _ in range(20):
            rates = np.exp(features @ truth)
            truth -= np.linalg.solve(features.T * rates @ features, (rates - counts) @ features)
        args = (features * units).astype(dtype), counts.astype(dtype)
        result = minimize(loss, np.zeros(2, dtype), args=args)
        assert result.success, seed
        error = np.linalg.norm(result.params * units - truth) / np.linalg.norm(truth)
        assert error < (1e-4 if dtype == "float32" else 1e-10), seed


@pytest.mark.parametrize("size", [30, 100])
@pytest.mark.slow
def test_a_fit_with_more_unknowns_than_a_round_measures_is_as_accurate(dtype, size):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 30, size)
        features = np.float32(rng.normal(size=(ROWS, size)) @ mixing.T).astype(float)
        targets = np.float32(features @ rng.normal(size=size) + rng.normal(size=ROWS)).astype(float)
        args, truth = (
            (features.astype(dtype), targets.astype(dtype)),
            np.linalg.lstsq(features, targets)[0],
        )
        result = minimize(squares, np.zeros(size, dtype), args=args)
        assert result.success, seed
        np.testing.assert_allclose(result.params, truth, atol=2e-3 if dtype == "float32" else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [logistic, logistic_in_two_terms])
@pytest.mark.parametrize("others", [30, 100])
def test_raw_coordinates_among_many_features_hide_no_gain(loss, others):
    solved = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        place, rest = rng.normal([40.7, -74], 0.05, (600, 2)), rng.normal(size=(600, others))
        features = np.float32(np.c_[np.ones(600), place, rest]).astype(float)
        labels = 1.0 * (20 * (place[:, 0] - 40.7) + rest.sum(1) / 5 + rng.logistic(size=600) > 0)
        best = newtons_logits(np.linalg.qr(features)[0], labels)
        args = np.float32(features), np.float32(labels)
        result = minimize(loss, np.zeros(others + 3, np.float32), args=args)
        found = features @ np.asarray(result.params, float)
        is_solved = logistic_loss(found, labels) < logistic_loss(best, labels) + 1e-4
        assert is_solved or not result.success
        solved += is_solved and bool(result.success)
    assert solved >= 5


@pytest.mark.slow
def test_separable_classes_are_a_run_off_though_the_terms_of_the_loss_cancel(dtype):
    right = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        features = np.c_[np.ones(50), rng.normal(size=(50, 2))]
        labels = features[:, 1] > 0
        features[:, 1] += labels - 0.5
        args = features.astype(dtype), labels.astype(dtype)
        result = minimize(logistic, np.zeros(3, dtype), args=args)
        assert not result.success, seed
        right += result.cause == Cause.RUN_OFF
    assert right >= 9
