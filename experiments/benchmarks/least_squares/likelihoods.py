"""Five of statsmodels' models on seeded data, as terms of a negative log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from statsmodels.discrete import discrete_model

import adgd_jax


class Likelihood(NamedTuple):
    """A model.

    Attributes:
        terms: ``terms(params, features, y)``, one for each observation.
        draw: ``draw(rng, linear_predictor)`` gives y.
    """

    terms: Callable[..., jax.Array]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]


def _logit(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.logaddexp(0, (1 - 2 * y) * (x @ w))


def _probit(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return -log_ndtr((2 * y - 1) * (x @ w))


def _poisson(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(x @ w) - y * (x @ w)


def _negative_binomial(p: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    size, odds = 1 / p[-1], p[-1] * jnp.exp(x @ p[:-1])
    return gammaln(size) - gammaln(y + size) - y * jnp.log(odds) + (y + size) * jnp.log1p(odds)


def _multinomial(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    logits = jnp.pad(x @ w.reshape(2, -1).T, ((0, 0), (1, 0)))
    return -jnp.sum(jax.nn.one_hot(y.astype(int), 3) * jax.nn.log_softmax(logits), axis=1)


# By the name of statsmodels' class.
MODELS = {
    "Logit": Likelihood(_logit, lambda rng, z: rng.logistic(z) > 0),
    "Probit": Likelihood(_probit, lambda rng, z: rng.normal(z) > 0),
    "Poisson": Likelihood(_poisson, lambda rng, z: rng.poisson(np.exp(z))),
    "NegativeBinomial": Likelihood(
        _negative_binomial, lambda rng, z: rng.negative_binomial(2, 2 / (2 + np.exp(z)))
    ),
    "MNLogit": Likelihood(_multinomial, lambda rng, z: np.digitize(rng.logistic(z), [0, 1])),
}


def standard_errors(name: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Ours and statsmodels', at its estimate. ``kind`` is "likelihood" or "sandwich"."""
    rng, (terms, draw) = np.random.default_rng(0), MODELS[name]
    x = np.c_[np.ones(500), rng.normal(size=500), rng.normal(2000, 100, 500)]
    y = draw(rng, x @ [-3.5, 0.5, 0.002]).astype(float)
    covariance = "HC0" if kind == "sandwich" else "nonrobust"
    peer = getattr(discrete_model, name)(y, x).fit(method="newton", disp=0, cov_type=covariance)
    fun = terms if kind == "sandwich" else lambda *args: terms(*args).sum()
    found = adgd_jax.uncertainty(fun, peer.params.ravel("F"), args=(x, y), kind=kind)
    return np.asarray(found.standard_errors), peer.bse.ravel("F")
