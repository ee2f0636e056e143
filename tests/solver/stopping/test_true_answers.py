"""The default stop: success at a minimiser in any units, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.integrate

import adgd_jax
from adgd_jax import Cause, Status, minimize

RNG = np.random.default_rng(0)
A, NOISE = RNG.normal(size=(50, 2)), RNG.normal(size=50)
CENTRED, RESIDUALS = NOISE - NOISE.mean(), NOISE - A @ np.linalg.lstsq(A, NOISE)[0]
ENERGIES, FREQUENCIES = np.geomspace(0.3, 30, 15), 2 * np.pi * np.geomspace(1e4, 1e7, 20)
INCOMES, YEARS, TIMES = 3e5 + 3e4 * NOISE, np.round(2015 + 3 * A[:, 0]), np.linspace(0, 1, 30)
TREND = 0.3 * (YEARS - 2015) + NOISE
SIGNS, GROUP = np.sign(A @ [1, 2]), np.arange(50) % 2
WAVELENGTHS = np.linspace(4995, 5005, 60)


def array(data, like):
    return jnp.asarray(np.array(data, like.dtype))


def squares(residuals):
    return jnp.mean(jnp.abs(residuals) ** 2)


def circuit(p):
    omega = array(FREQUENCIES, p)
    return squares((1 / 4700 + 1j * omega * 3.3e-11) / (1 / p[0] + 1j * omega * p[1]) - 1)


def spectral_line(p):
    offsets = array(WAVELENGTHS, p)
    return squares(
        jnp.exp(-((offsets - p[0]) ** 2) / p[1]) - jnp.exp(-2 * (offsets - 5000.25) ** 2)
    )


def logistic(margins):
    return jnp.mean(jax.nn.softplus(-margins))


# Losses of two parameters. Some leave one unused.
LOSSES = {
    "exponential": lambda p: jnp.exp(p[0]) - 50 * p[0],
    "level values": lambda p: jnp.exp(p[0]) - 3.036771118035458 * p[0],
    "himmelbg": lambda p: (2 * p[0] ** 2 + 3 * p[1] ** 2) * jnp.exp(-p[0] - p[1]),
    "power law": lambda p: 6e3 * squares(p[0] / 3e-12 * array(ENERGIES, p) ** (2.3 - p[1]) - 1),
    "circuit": circuit,
    "columns": lambda p: squares(array(A * [1, 1e7], p) @ p - array(A @ [2, 3], p)),
    "incomes": lambda p: squares((array(INCOMES, p) - p[0]) * jnp.exp(-p[1])) / 2 + p[1],
    "years": lambda p: squares(p[0] + p[1] * array(YEARS, p) - array(TREND, p)),
    "line": spectral_line,
    "plateau": lambda p: jax.nn.softplus(p[0]) + 1.06 / (1 + jnp.exp(p[0])),
    "mean": lambda p: squares(array(CENTRED, p) - p[0]),
    "residuals": lambda p: squares(array(A, p) @ p - array(RESIDUALS, p)),
    "bowl": lambda p: (p[0] - 1) ** 2 + 3 * (p[1] - 2) ** 2,
    "one zero": lambda p: (p[0] - 1) ** 2 + 3 * jnp.cosh(p[1]),
    "quartic": lambda p: jnp.sum((p - 1) ** 4),
    "product": lambda p: squares(p[0] * p[1] - 2 - array(CENTRED, p)),
    "sum": lambda p: squares(p[0] + 3 * p[1] - 2 - array(CENTRED, p)),
    "hinge": lambda p: squares(jnp.maximum(1 - array(SIGNS, p) * (array(A, p) @ p), 0)),
    "reciprocal": lambda p: 1 + 1 / p[0] ** 2 + (p[1] - 1) ** 2,
    "separable": lambda p: logistic(array(SIGNS, p) * (array(A, p) @ p)),
    "empty cell": lambda p: logistic(
        array(np.where(GROUP, np.sign(NOISE), -1), p) * (p[0] + array(GROUP, p) * p[1])
    ),
    "no saturation": lambda p: squares(
        p[0] * (1 - jnp.exp(-p[1] * array(TIMES, p))) - array(TIMES + 0.1 * TIMES**2, p)
    ),
    "distant peak": lambda p: -jnp.exp(-jnp.sum((p - 1e3) ** 2)),
}
# The loss, the start, the solution, and whether float32 can give four digits of it.
SOLVED = [
    ("exponential", [0, 0], [np.log(50), 0], True),
    ("level values", [0, 0], [np.log(3.036771118035458), 0], True),
    ("himmelbg", [0.5, 0.5], [0, 0], True),
    ("power law", [1e-12, 2], [3e-12, 2.3], True),
    ("circuit", [1000, 1e-11], [4700, 3.3e-11], True),
    ("columns", [0, 0], [2, 3e-7], True),
    ("incomes", [0, 0], [INCOMES.mean(), np.log(INCOMES.std())], True),
    ("years", [0, 0], np.polyfit(YEARS, TREND, 1)[::-1], False),
    ("line", [5000, 1], [5000.25, 0.5], True),
    *(("plateau", [start, 0], [np.log(0.06), 0], True) for start in (4, 5, 6, 8, 12)),
    ("bowl", [1e10, 1e12], [1, 2], True),
    ("one zero", [3, 2], [1, 0], True),
    ("quartic", [100, 90], [1, 1], True),
]


@pytest.fixture
def solve(dtype):
    return lambda name, x0, **options: minimize(LOSSES[name], np.array(x0, dtype), **options)


@pytest.mark.parametrize(("name", "x0", "solution", "in_float32"), SOLVED)
@pytest.mark.slow
def test_a_minimiser_is_found_in_any_units(solve, name, x0, solution, in_float32):
    result = solve(name, x0)
    single = result.params.dtype == "float32"
    assert result.success, result
    rtol = (1e-4 if in_float32 else 2e-2) if single else 1e-9
    np.testing.assert_allclose(result.params, solution, rtol=rtol, atol=rtol * 1e-9)


@pytest.mark.parametrize("name", ["mean", "residuals"])
@pytest.mark.parametrize(("x0", "most_evals"), [([0, 0], 35), ([1, 0], 100)])
def test_a_solution_of_zero_succeeds_soon(solve, name, x0, most_evals):
    result = solve(name, x0)
    assert result.success
    assert result.grad_evals <= most_evals
    np.testing.assert_allclose(result.params, 0, atol=10 * np.finfo(result.params.dtype).eps)


@pytest.mark.parametrize(
    ("name", "x0", "least"),
    [
        *(("product", x0, CENTRED.var()) for x0 in ([1, 3], [10, 0.01], [0, 0])),
        ("sum", [1, 3], CENTRED.var()),
        ("hinge", [0, 0], 0),
    ],
)
def test_a_minimiser_need_not_be_unique_and_a_saddle_is_left(solve, name, x0, least):
    result = solve(name, x0)
    assert result.success
    assert result.value == pytest.approx(least, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("reciprocal", [1, 0]),
        ("separable", [0, 0]),
        ("empty cell", [0, 0]),
        ("distant peak", [0, 0]),
    ],
)
@pytest.mark.slow
def test_a_loss_that_levels_out_is_no_success(solve, name, x0):
    result = solve(name, x0)
    assert not result.success
    assert result.cause == (Cause.FLAT if name == "distant peak" else Cause.RUN_OFF), result


@pytest.mark.parametrize("x0", [[1, 0], [0, 0]])
def test_an_infinite_gradient_on_a_bound_is_a_minimum(dtype, x0):
    bounds = [(0, 2), (None, None)]
    result = minimize(lambda p: p[0] ** 0.5 + (p[1] - 1) ** 2, np.array(x0, dtype), bounds=bounds)
    assert result.success
    assert result.grad_evals <= 50
    np.testing.assert_allclose(result.params, [0, 1], rtol=1e-6)


def test_a_large_loss_whose_curvature_jumps_converges(dtype):
    points = np.random.default_rng(0).normal(size=(200, 10)).astype(dtype)

    def loss(x):
        return jnp.sum((x - points) ** 2) + 10 * jnp.sum(jnp.maximum(jnp.sum(x**2, 1) - 9, 0) ** 2)

    result = minimize(loss, points / 2)
    x = np.asarray(result.params, float)
    shrinkage = 1 + 20 * np.maximum(np.sum(x**2, 1, keepdims=True) - 9, 0)
    assert result.success
    np.testing.assert_allclose(x * shrinkage, points, atol=5e-3 if dtype == "float32" else 1e-7)


def test_a_start_far_out_on_a_plateau_finds_the_way_back(solve):
    result = solve("plateau", [-835, 0])
    assert result.success
    assert result.params[0] == pytest.approx(np.log(0.06), rel=1e-4)


@pytest.mark.parametrize("k", [1e-20, 1.0, 1e15])
def test_a_parameter_whose_curvature_overflows_is_fitted_within_its_bounds(k):
    result = minimize(relative_error, np.float32(1.1 * k), args=(k,), bounds=(k, 2 * k))
    assert result.success
    assert result.params == pytest.approx(1.38 * k, rel=1e-5, abs=0)


def relative_error(p, k):
    return (p / k - 1.38) ** 2


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_an_ill_conditioned_gaussian_process_converges_and_is_differentiable():
    t = np.linspace(0, 1, 60)
    targets = np.sin(6 * t) + 7e-4 * np.random.default_rng(1).normal(size=60)

    def covariance(p, xp):
        return xp.exp(p[0] - (t[:, None] - t[None]) ** 2 * xp.exp(p[1])) + xp.exp(p[2]) * xp.eye(60)

    def loss(p, scale):
        factor = jnp.linalg.cholesky(covariance(p, jnp))
        white = jax.scipy.linalg.solve_triangular(factor, scale * targets, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    def fit(scale):
        result = minimize(loss, jnp.array([0.0, 1, -8]), args=(scale,))
        return result.params, result

    params, derivative, result = jax.jvp(fit, (1.0,), (1.0,), has_aux=True)
    assert np.linalg.cond(covariance(np.asarray(params), np)) > 1e8
    assert result.success
    assert result.grad_evals < 150
    # Scaling the data by c scales both variances by c², and leaves the length scale.
    np.testing.assert_allclose(derivative, [2, 0, 2], atol=1e-4)


def short_products(w, features, labels):
    rounded = (jax.lax.reduce_precision(x, 8, 10) for x in (features, w.reshape(5, 3)))
    logits = jnp.matmul(*rounded)
    return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, labels))


def adaptive_ode(p, times, observed):
    from jax.experimental.ode import odeint

    def rates(y, _, p):
        return jnp.stack([p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - y[1]])

    return squares(odeint(rates, jnp.ones(2), times, p, rtol=1e-3, atol=1e-3) - observed)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("loss", [short_products, adaptive_ode])
@pytest.mark.slow
def test_a_noisy_loss_ends_soon_after_its_last_gain_with_advice_that_fits(loss):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        if loss is short_products:
            x0, args = np.zeros(15), (rng.normal(size=(200, 5)), rng.integers(3, size=200))
        else:
            times = np.linspace(0, 5, 20)
            path = scipy.integrate.odeint(
                lambda y, _: [1.5 * y[0] - y[0] * y[1], 0.6 * y[0] * y[1] - y[1]], [1, 1], times
            )
            x0, args = np.array([1.3, 0.9, 0.7]), (times, path + 0.05 * rng.normal(size=(20, 2)))
        result = minimize(loss, x0, args=args, history=True, max_steps=2000)
        values = np.asarray(result.history.value)
        last_gain = np.argmax(values <= result.value * (1 + 1e-4))
        assert result.grad_evals - result.history.grad_evals[last_gain] <= 200, seed
        assert result.success or result.cause in (Cause.NOISE, Cause.GRADIENT), seed
        assert result.success or "noise" in result.message
        assert "float64" not in result.message
        assert result.value < values[0]


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_a_wrapper_that_moves_the_params_cannot_falsify_the_result(tol):
    inner = adgd_jax.osgm_lbfgs()

    def update(*args, **kwargs):
        updates, state = inner.update(*args, **kwargs)
        return updates / 2, state

    halved = optax.GradientTransformationExtraArgs(inner.init, update)
    for max_steps in (1, 3, 1000):
        result = minimize(offset_square, 0.0, halved, tol=tol, max_steps=max_steps)
        assert result.value == pytest.approx((float(result.params) - 3) ** 2, rel=1e-5)
        assert result.residual == pytest.approx(2 * abs(float(result.params) - 3), rel=1e-5)
        assert not result.success or abs(result.params - 3) <= 1e-4
    assert result.success or result.status == Status.STALLED


def offset_square(x):
    return (x - 3) ** 2


@pytest.mark.parametrize("name", ["no saturation", "separable", "empty cell"])
@pytest.mark.slow
def test_a_run_off_is_no_success_from_any_start(solve, name):
    starts = np.random.default_rng(0).uniform(0.5, 2, (6, 2))
    assert not any(solve(name, x0, max_steps=1500).success for x0 in starts)
