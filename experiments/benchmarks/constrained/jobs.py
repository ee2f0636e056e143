"""Jobs that people bring to a constrained solver, in natural units. The data are simulated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.constrained.case import Case

INF = np.inf


def _case(name: str, loss: Any, values: Any, limits: Any, x0: Any, bounds: Any) -> Case:
    x0 = np.array(x0, float)
    shape = jax.eval_shape(values, x0).shape
    lower, upper = (np.broadcast_to(np.array(limit, float), shape) for limit in limits)
    low, high = (np.broadcast_to(np.array(bound, float), x0.shape) for bound in bounds)
    return Case(name, loss, values, lower, upper, x0, (low, high))


def market(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Yearly expected returns, and their covariance from three factors."""
    rng = np.random.default_rng(0)
    loadings = rng.normal([1, 0, 0], [0.3, 0.5, 0.5], (assets, 3)) * [0.16, 0.1, 0.08]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.12, 0.35, assets) ** 2)
    return 0.02 + 0.35 * loadings[:, 0] + rng.normal(0, 0.015, assets), covariance


def portfolio() -> Case:
    """The best return on a million, in 30 holdings, under a limit on its standard deviation."""
    returns, covariance = market(30)

    def values(held: jax.Array) -> jax.Array:
        return jnp.stack([held.sum(), jnp.sqrt(held @ covariance @ held)])

    limits, x0 = ([1e6, -INF], [1e6, 1.6e5]), np.full(30, 1e6 / 30)
    return _case("portfolio", lambda held: -returns @ held, values, limits, x0, (0, 1.5e5))


def garch() -> Case:
    """GARCH(1, 1) on daily returns whose variance shifts, so that stationarity binds."""
    rng = np.random.default_rng(0)
    returns = rng.normal(size=1500) * np.repeat([0.004, 0.012, 0.04], 500)

    def loss(p: jax.Array) -> jax.Array:
        def day(variance: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array]:
            return p[0] + p[1] * r**2 + p[2] * variance, jnp.log(variance) + r**2 / variance

        return jax.lax.scan(day, jnp.asarray(returns[:50].var()), returns)[1].sum() / 2

    x0, bounds = [1e-5, 0.1, 0.8], ([1e-12, 0, 0], INF)
    return _case("GARCH", loss, lambda p: p[1:].sum(keepdims=True), (-INF, 0.999), x0, bounds)


def cantilever() -> Case:
    """The lightest steel beam of five sections, in metres, pascals and kilograms."""
    force, modulus, arms = 5e4, 2e11, np.arange(5.0, 0, -1)

    def values(p: jax.Array) -> jax.Array:
        width, height = p[:5], p[5:]
        stress = 6 * force * arms / (width * height**2)
        sag = 4 * force * (arms**3 - (arms - 1) ** 3) / (modulus * width * height**3)
        return jnp.concatenate([stress, height / width, sag.sum(keepdims=True)])

    limits, x0 = (-INF, [1.4e8] * 5 + [20] * 5 + [0.027]), [0.05] * 5 + [0.4] * 5
    bounds = [0.01] * 5 + [0.05] * 5, INF
    return _case("cantilever", lambda p: 7850 * p[:5] @ p[5:], values, limits, x0, bounds)


def profile_likelihood() -> Case:
    """The upper 95% limit of the dose, in mg, at which nine in ten respond."""
    doses, trials, responses = (
        np.array([50, 100, 200, 400, 800.0]),
        40,
        np.array([3, 6, 11, 25, 38]),
    )

    def deviance(p: jax.Array) -> jax.Array:
        logits = p[0] + p[1] * doses
        return 2 * jnp.sum(trials * jax.nn.softplus(logits) - responses * logits, keepdims=True)

    fit = np.array([-2.0, 0.006])
    for _ in range(8):
        fit = fit - np.linalg.solve(jax.hessian(deviance)(fit)[0], jax.jacrev(deviance)(fit)[0])
    limits = -INF, float(deviance(jnp.asarray(fit))[0]) + 3.841
    name = "profile likelihood"
    return _case(name, lambda p: (p[0] - np.log(9)) / p[1], deviance, limits, fit, (-INF, INF))


def equilibrium() -> Case:
    """The moles of seven species at least Gibbs energy, in joules: steam reforming at 1,000 K."""
    # CH₄, H₂O, CO, CO₂, H₂, C₂H₄ and C₂H₆.
    formation = 1e3 * np.array([19.5, -192.6, -200.3, -395.9, 0, 119.1, 110.8])
    atoms = np.array([[1, 0, 1, 1, 0, 2, 2], [4, 2, 0, 0, 2, 4, 6], [0, 1, 1, 2, 0, 0, 0.0]])

    def energy(moles: jax.Array) -> jax.Array:
        return moles @ (formation + 8314.46 * jnp.log(moles / moles.sum()))

    limits = ([2, 14, 3],) * 2
    return _case("equilibrium", energy, lambda n: atoms @ n, limits, np.ones(7), (1e-12, INF))


def survey_weights(people: int, totals: int) -> Case:
    """Raking: the weights nearest to a survey's design that reproduce known population totals."""
    rng = np.random.default_rng(0)
    groups = rng.random((totals, people)) < rng.uniform(0.05, 0.5, (totals, 1))
    matrix = groups * 10 ** rng.uniform(0, 3, (totals, 1))
    design = 100 * np.exp(0.5 * rng.normal(size=people))
    known = matrix @ (design * np.exp(0.3 * rng.normal(size=people)))

    def loss(weights: jax.Array) -> jax.Array:
        return jnp.sum(weights * jnp.log(weights / design) - weights + design)

    values, bounds = functools.partial(jnp.matmul, matrix), (0.7 * design, 1.4 * design)
    return _case("survey weights", loss, values, (known, known), design, bounds)


JOBS = portfolio, garch, cantilever, profile_likelihood, equilibrium
