"""Tasks for `minimize` and the calls that are built on it. A size counts parameters or runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import sklearn.isotonic

import adgd_jax
from experiments.benchmarks.calls.job import Job, Side, Task, noisy
from experiments.benchmarks.lbfgs import solvers

Loss = Callable[[Any, Any], Any]
# With these the peers reach about six digits. We have our defaults, which give more.
_TOLERANCE, _OPTIONS = 1e-7, {"ftol": 1e-13, "maxiter": 10_000}


def _scipy(loss: Loss, x0: np.ndarray, method: str = "L-BFGS-B", **keywords: Any) -> Side:
    oracle = jax.jit(jax.value_and_grad(loss))
    keywords |= {"jac": True, "method": method, "options": _OPTIONS}
    return Side(method, lambda y: scipy.optimize.minimize(oracle, x0, (y,), **keywords).x)


def _optimistix(loss: Loss, x0: np.ndarray) -> Side:
    kind: Any = optimistix.BFGS if len(x0) < 100 else optimistix.LBFGS
    method, start = kind(_TOLERANCE, _TOLERANCE), jax.device_put(x0)

    def solve(y: Any) -> jax.Array:
        return optimistix.minimise(loss, method, start, y, max_steps=10_000, throw=False).value

    return Side(f"optimistix {kind.__name__}", solve)


def _ours(loss: Loss, x0: np.ndarray, **keywords: Any) -> Callable[[Any], Any]:
    return lambda y: adgd_jax.minimize(loss, x0, args=(y,), **keywords).params


def _gamma_regression(size: int, module: Any = jnp) -> tuple[Loss, np.ndarray, Any]:
    """The loss, a start and the data of a regression with a logarithmic link."""
    rng = np.random.default_rng(0)
    features = rng.normal(0.3, 1, (50 + 4 * size, size)) / size**0.5

    def loss(x: Any, log_y: Any) -> Any:
        misfit = log_y - features @ x
        return module.sum(module.exp(misfit) - misfit)

    return loss, np.zeros(size), noisy(features @ rng.normal(0.2, 0.5, size), 0.3)


def minimize(size: int) -> Job:
    loss, x0, data = _gamma_regression(size)
    return Job(_ours(loss, x0), data, _scipy(loss, x0), _optimistix(loss, x0))


def logistic(size: int) -> Job:
    """Each fit has its own 50 rows of features, which hold their labels' signs."""

    def loss(x: Any, signed: Any) -> Any:
        return jnp.mean(jax.nn.softplus(-signed @ x)) + x @ x / 2000

    x0, data = np.zeros(size), noisy(np.full((50, size), 0.3), 1)
    return Job(_ours(loss, x0), data, traced=_optimistix(loss, x0), batch=5000)


def bounded(size: int) -> Job:
    loss, x0, data = _gamma_regression(size)
    box = scipy.optimize.Bounds(0, np.inf)
    ours = _ours(loss, x0, bounds=(0, None))
    return Job(ours, data, _scipy(loss, x0, bounds=box), batch=4000 // size)


def constrained(size: int) -> Job:
    loss, x0, data = _gamma_regression(size)
    total = scipy.optimize.LinearConstraint(np.ones(size), 1, 1)
    given = {"bounds": scipy.optimize.Bounds(0, np.inf), "constraints": total}
    batch = 4000 // size
    return Job(_ours(loss, x0, **given), data, _scipy(loss, x0, "SLSQP", **given), batch=batch)


def uncertainty(size: int) -> Job:
    """The errors at an exact fit, for data that differ in their weight."""
    features = np.random.default_rng(0).normal(size=(50 + 4 * size, size))

    def loss(x: Any, weight: Any) -> Any:
        return weight * jnp.sum(jnp.cosh(features @ x))

    def ours(weight: Any) -> Any:
        return adgd_jax.uncertainty(loss, np.zeros(size), args=(weight,)).standard_errors

    @jax.jit
    def by_hand(weight: Any) -> jax.Array:
        return jnp.diag(jnp.linalg.inv(jax.hessian(loss)(jnp.zeros(size), weight))) ** 0.5

    return Job(ours, noisy(np.array(1.0), 0.1), traced=Side("jax.hessian, inverted", by_hand))


def profile(size: int) -> Job:
    """The fit and the upper ends of its intervals. No library that we install has a peer."""
    loss, x0, data = _gamma_regression(size)

    def ours(y: Any) -> Any:
        return adgd_jax.profile(loss, _ours(loss, x0)(y), args=(y,)).upper

    return Job(ours, data)


def scipy_method(size: int) -> Job:
    loss, x0, data = _gamma_regression(size, np)

    def solve(method: Any, **keywords: Any) -> Callable[[Any], Any]:
        return lambda y: scipy.optimize.minimize(loss, x0, (y,), method, **keywords).x

    peer = Side("L-BFGS-B", solve("L-BFGS-B", options=_OPTIONS | {"maxfun": 10**6}))
    return Job(solve(adgd_jax.scipy_method), data, peer)


def multistart(size: int) -> Job:
    def loss(x: Any, y: Any) -> Any:
        return jnp.sum((x - y) ** 2 + jnp.cos(3 * x))

    starts = np.random.default_rng(0).uniform(-3, 3, (size, 2))
    oracle = jax.jit(jax.value_and_grad(loss))

    def ours(y: Any) -> Any:
        return adgd_jax.multistart(loss, starts, args=(y,)).results.value.min()

    def in_turn(y: Any) -> Any:
        return min(scipy.optimize.minimize(oracle, x, (y,), "L-BFGS-B", True).fun for x in starts)

    return Job(ours, noisy(np.ones(2), 0.1), Side("L-BFGS-B, in a loop", in_turn))


def sweep(size: int) -> Job:
    (loss, x0, data), alphas = _gamma_regression(10), np.linspace(0.2, 0.6, size)

    def ours(y: Any) -> Any:
        return adgd_jax.sweep(loss, x0, adgd_jax.adgd, {"alpha": alphas}, args=(y,)).results.params

    one = jax.jit(lambda alpha, y: _ours(loss, x0, method=adgd_jax.adgd(alpha=alpha))(y))
    peer = Side("jit(minimize), in a loop", lambda y: np.array([one(a, y) for a in alphas]))
    return Job(ours, data, peer)


def denoising(size: int) -> Job:
    def loss(x: Any, y: Any) -> Any:
        return jnp.sum((x - y) ** 2) + jnp.sum(jnp.sqrt(0.01 + jnp.diff(x) ** 2))

    x0, data = np.zeros(size), noisy(np.sign(np.sin(np.arange(size) / 50)), 0.3)
    return Job(_ours(loss, x0), data, _scipy(loss, x0))


def isotonic(size: int) -> Job:
    """In float32."""
    rising, data = adgd_jax.Constraint(lambda x, y: jnp.diff(x), 0), np.linspace(0, 1, size)
    ours = _ours(lambda x, y: jnp.sum((x - y) ** 2), np.zeros(size, "f"), constraints=rising)
    peer = Side("scikit-learn", sklearn.isotonic.isotonic_regression)
    return Job(ours, lambda count: noisy(data, 0.1)(count).astype("f"), peer)


def rosenbrock(size: int) -> Job:
    """To a ``tol``, which is what the peer has. The data are the start."""

    def loss(x: Any) -> Any:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    lbfgs = solvers.optax_lbfgs(loss, None)
    return Job(
        lambda x0: adgd_jax.minimize(loss, x0, tol=1e-6).params,
        noisy(np.resize([-1.2, 1], size), 0.01),
        traced=Side("optax.lbfgs", lambda x0: lbfgs(x0, (), 1e-6)),
    )


_SIZES = 4, 40, 400
TASKS = {
    "minimize": Task(minimize, _SIZES),
    "logistic": Task(logistic, (4,), ("vmap",)),
    "bounded": Task(bounded, _SIZES),
    "constrained": Task(constrained, _SIZES),
    "uncertainty": Task(uncertainty, _SIZES),
    "profile": Task(profile, (4, 40), ("plain",)),
    "scipy_method": Task(scipy_method, _SIZES, ("plain",)),
    "multistart": Task(multistart, (9, 90, 130, 700, 900), ("plain", "jit")),
    "sweep": Task(sweep, _SIZES, ("plain",)),
    "denoising": Task(
        denoising, (3_000, 30_000, 40_000, 300_000, 1_000_000, 1_100_000), ("plain", "jit")
    ),
    "isotonic": Task(isotonic, (30, 150, 151, 290, 310, 3_000), ("plain",)),
    "rosenbrock": Task(rosenbrock, (2, 20, 200), ("jit",)),
}
