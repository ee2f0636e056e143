"""Fits with too many parameters for a dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from adgd_jax import curve_fit, least_squares, uncertainty
from adgd_jax.fitting import compression, jacobian, normal_equations, solve, sparsity
from adgd_jax.fitting.trust_region import Box
from experiments.benchmarks.calls import sparse_fits

SIZE = 1001
SMOOTHING = scipy.sparse.vstack(
    [scipy.sparse.eye(SIZE), scipy.sparse.diags([-5.0, 5.0], [0, 1], (SIZE - 1, SIZE))]
)
SIGNAL = np.sin(np.arange(SIZE) / 40) + np.random.default_rng(0).normal(0, 0.3, SIZE)
TARGET = np.concatenate([SIGNAL, np.zeros(SIZE - 1)])
SMOOTHED = scipy.sparse.linalg.spsolve((SMOOTHING.T @ SMOOTHING).tocsc(), SIGNAL)
with_and_without_pattern = pytest.mark.parametrize(
    "pattern", [None, SMOOTHING], ids=["products", "pattern"]
)


def smoothing(x, y):
    return jnp.concatenate([x - y, 5 * jnp.diff(x)])


@pytest.mark.parametrize("is_forward", [True, False])
def test_grouped_products_give_every_nonzero(is_forward):
    for seed in range(3):
        matrix = scipy.sparse.random_array((30, 40), density=0.1, random_state=seed, format="csr")
        pattern = sparsity.grouped(sparsity.read(matrix, (30, 40)), is_forward)
        _, entries = pattern.entries(jnp.asarray(matrix.toarray()).dot, jnp.ones(40))
        np.testing.assert_allclose(entries, matrix.toarray()[pattern.rows, pattern.columns], 1e-6)
        assert len(entries) == matrix.nnz
        assert pattern.count < 20


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_step_stays_in_the_box_and_gains_what_it_predicts_in_any_units(dtype):
    rng = np.random.default_rng(0)
    units = 10.0 ** rng.uniform(-6, 6, (300, 12))
    matrices = rng.normal(size=(300, 30, 12)) * units[:, None]
    offsets, widths = rng.normal(size=(300, 30)), rng.exponential(0.3, (300, 12)) / units

    def step(matrix, offset, width):
        normal = normal_equations.from_model(matrix.dot, jnp.ones_like, width)
        box = Box(-width, width, width > 0)
        return normal_equations.step(normal, offset @ matrix, 0.01 * normal.norms, box)

    with jax.enable_x64(dtype == "float64"):
        steps, predicted = jax.device_get(jax.jit(jax.vmap(step))(matrices, offsets, widths))
    assert (abs(steps) <= widths.astype(dtype)).all()
    after = offsets + np.einsum("kij,kj->ki", matrices, steps)
    gains = (np.sum(offsets**2, 1) - np.sum(after**2, 1)) / 2
    np.testing.assert_allclose(predicted, gains, 1e-4)
    costs = [
        scipy.optimize.lsq_linear(a * w, -b, (-1, 1)).cost
        for a, b, w in zip(matrices, offsets, widths, strict=True)
    ]
    assert np.median(gains / (np.sum(offsets**2, 1) / 2 - costs)) > 0.99


@with_and_without_pattern
def test_bounds_give_scipys_answer_with_entries_exactly_on_them(x64, pattern):
    result = least_squares(
        smoothing, np.zeros(SIZE), args=(SIGNAL,), bounds=(0, 0.8), jac_sparsity=pattern
    )
    expected = scipy.optimize.lsq_linear(SMOOTHING, TARGET, (0, 0.8), tol=1e-14, lsmr_tol=1e-14).x
    assert result.success
    assert result.steps < 30
    np.testing.assert_allclose(result.params, expected, atol=1e-6)
    np.testing.assert_array_equal(result.params == 0, expected < 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "dtype"), [(None, "float32"), (SMOOTHING, "float64")])
def test_a_jitted_batch_in_mixed_units_takes_few_steps(pattern, dtype):
    units = 10.0 ** np.random.default_rng(1).uniform(-6, 6, (16, SIZE))

    def solve(units):
        def residuals(x):
            return smoothing(jnp.log1p(x * units), SIGNAL.astype(dtype))

        return least_squares(residuals, 0 * units, jac_sparsity=pattern)

    with jax.enable_x64(dtype == "float64"):
        results = jax.device_get(jax.jit(jax.vmap(solve))(units))
    assert results.success.all()
    assert np.median(results.steps) < 25
    errors = abs(np.log1p(results.params * units) - SMOOTHED)
    assert errors.max() < 300 * np.finfo(dtype).eps ** 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bundle_adjustment", "sensor_network"])
def test_it_takes_at_most_three_times_scipys_steps_with_no_argument(x64, name):
    fit = sparse_fits.FITS[name](1200)
    theirs = scipy.optimize.least_squares(
        jax.jit(fit.fun), fit.x0, args=fit.args, jac_sparsity=fit.pattern, x_scale="jac"
    )
    ours = least_squares(fit.fun, fit.x0, args=fit.args)
    assert ours.success
    assert ours.value <= theirs.cost * (1 + 1e-12)
    assert ours.steps <= 3 * theirs.nfev


@pytest.mark.slow
def test_a_robust_loss_on_a_tree_of_parameters_gives_scipys_cost(x64):
    def residuals(p):
        return smoothing(jnp.concatenate([p["a"], p["b"]]), SIGNAL)

    options = {"loss": "soft_l1", "f_scale": 0.3, "jac_sparsity": SMOOTHING}
    ours = least_squares(residuals, {"a": np.zeros(400), "b": np.zeros(SIZE - 400)}, **options)
    theirs = scipy.optimize.least_squares(
        lambda x: SMOOTHING @ x - TARGET, SMOOTHED, ftol=1e-13, **options
    )
    assert ours.success
    assert ours.value == pytest.approx(theirs.cost, rel=1e-9)


def forward_only(x, y):
    _, x = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x / 2))
    return smoothing(x, y)


reverse_only = jax.custom_vjp(smoothing)
reverse_only.defvjp(
    lambda x, y: (smoothing(x, y), None),
    lambda _, r: (r[:SIZE] - 5 * jnp.diff(jnp.pad(r[SIZE:], 1)), None),
)


@pytest.mark.slow
@with_and_without_pattern
@pytest.mark.parametrize("residuals", [forward_only, reverse_only], ids=["forward", "reverse"])
def test_residuals_with_one_mode_of_differentiation_are_solved(x64, residuals, pattern):
    result = least_squares(residuals, np.zeros(SIZE), args=(SIGNAL,), jac_sparsity=pattern)
    assert result.success
    np.testing.assert_allclose(result.params, SMOOTHED, atol=1e-7)
    assert result.steps < 25 or (residuals is forward_only and pattern is None)


@pytest.mark.slow
def test_a_wrong_pattern_does_not_change_the_answer(x64):
    wrong = scipy.sparse.eye(2 * SIZE - 1, SIZE)
    result = least_squares(smoothing, np.zeros(SIZE), args=(SIGNAL,), jac_sparsity=wrong)
    assert result.success
    np.testing.assert_allclose(result.params, SMOOTHED, atol=1e-7)


@pytest.mark.slow
def test_a_fit_that_is_too_ill_conditioned_for_conjugate_gradients_is_solved(x64, monkeypatch):
    monkeypatch.setattr(solve, "_MOST_PARAMS", 10)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        left, _, right = np.linalg.svd(rng.normal(size=(150, 80)), full_matrices=False)
        matrix, truth = left * np.geomspace(1, 1e-6, 80) @ right, rng.normal(size=80)
        result = least_squares(lambda x, a, b: a @ x - b, 0 * truth, args=(matrix, matrix @ truth))
        assert result.success
        assert result.steps < 30
        np.testing.assert_allclose(result.params, truth, atol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "decades", "copies"),
    [("float32", 3.5, 1), ("float32", 1.5, 2), ("float64", 11, 1), ("float64", 6, 2)],
)
@pytest.mark.slow
def test_errors_without_the_jacobian_have_its_digits(dtype, decades, copies, monkeypatch):
    """Two parameters with one column are not determined."""
    monkeypatch.setattr(compression, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(jacobian, "stage", None)
    for seed in range(30):
        rng, sizes = np.random.default_rng(seed), np.geomspace(1, 10.0**-decades, 39)
        left, _, right = np.linalg.svd(rng.normal(size=(90, 40)), full_matrices=False)
        turn, units = np.linalg.qr(right[:39, :39])[0], 10 ** rng.uniform(-6, 6, 39 + copies)
        matrix = np.c_[left[:, :39] * sizes @ turn, left[:, [39] * copies]] * units
        options = {"args": (matrix.astype(dtype),), "kind": "residuals", "absolute_sigma": True}
        with jax.enable_x64(dtype == "float64"):
            found = uncertainty(lambda x, a: a @ x, 0 * units.astype(dtype), **options)
        expected = np.r_[np.linalg.norm(turn.T / sizes, axis=1), [np.inf] * 2 if copies > 1 else 1]
        np.testing.assert_allclose(np.asarray(found.standard_errors) * units, expected, 1e-3)


def test_a_pattern_of_another_shape_or_kind_is_refused():
    with pytest.raises(ValueError, match=r"jac_sparsity .* \(3, 2\), got \(2, 3\)"):
        curve_fit(lambda x, a, b: a * x + b, [0, 1, 2], [1, 2, 4], jac_sparsity=np.ones((2, 3)))
    with pytest.raises(TypeError, match="jac_sparsity must be a SciPy sparse matrix"):
        least_squares(lambda x: x, [1.0], jac_sparsity="auto")
