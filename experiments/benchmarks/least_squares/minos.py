"""Profile intervals beside those of iminuit's MINOS."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import adgd_jax
from experiments.benchmarks.least_squares import likelihoods
from experiments.harness import _timing

Case = tuple[Callable[[Any], Any], np.ndarray]


def _spectrum() -> Case:
    """Three peaks on a constant, in 200 bins."""
    x, truth = np.linspace(0, 10, 200), np.array([2, 10, 2, 0.4, 8, 5, 0.6, 12, 7.5, 0.5])

    def mean(p: Any) -> Any:
        return p[0] + sum(
            p[i] * jnp.exp(-0.5 * ((x - p[i + 1]) / p[i + 2]) ** 2) for i in (1, 4, 7)
        )

    y = np.random.default_rng(0).poisson(mean(truth))
    return lambda p: jnp.sum((mu := mean(p)) - y * jnp.log(mu)), truth


def _total(terms: Callable[..., Any], x: Any, y: Any, p: Any) -> Any:
    return terms(p, x, y).sum()


def _cases() -> dict[str, Case]:
    rng, cases = np.random.default_rng(0), {"three peaks": _spectrum()}
    x = np.c_[np.ones(60), rng.normal(size=(60, 2))]
    starts = {"NegativeBinomial": np.array([0, 0, 0, 0.5]), "MNLogit": np.zeros(6)}
    for name, (terms, draw) in likelihoods.MODELS.items():
        y = draw(rng, x @ [0.7, 0.5, -0.5]).astype(float)
        cases[name] = functools.partial(_total, terms, x, y), starts.get(name, np.zeros(3))
    normal, gamma, beta = rng.normal(size=8), rng.gamma(2, size=15), rng.beta(2, 3, 20)
    return cases | {
        "normal": (lambda p: -stats.norm.logpdf(normal, *p).sum(), np.ones(2)),
        "Cauchy": (lambda p: -stats.cauchy.logpdf(gamma, *p).sum(), np.ones(2)),
        "gamma": (lambda p: -stats.gamma.logpdf(gamma, p[0], 0, p[1]).sum(), np.ones(2)),
        "beta": (lambda p: -stats.beta.logpdf(beta, *p).sum(), np.ones(2)),
    }


def _minuit(loss: Callable[[Any], Any], best: np.ndarray, tol: float | None) -> iminuit.Minuit:
    value, grad = jax.jit(loss), jax.jit(jax.grad(loss))
    minuit = iminuit.Minuit(lambda p: float(value(p)), best, grad=lambda p: np.asarray(grad(p)))
    minuit.errordef, minuit.tol = iminuit.Minuit.LIKELIHOOD, tol
    return minuit.migrad().hesse()


def rows(most: int | None = None) -> Iterator[dict[str, Any]]:
    """A row for each likelihood. MINOS gives the ends at tol=1e-4, and is timed at its default."""
    for name, (loss, start) in list(_cases().items())[:most]:
        best = np.asarray(adgd_jax.minimize(loss, start).params)
        ours = functools.partial(adgd_jax.profile, loss, best)
        found, first = _timing.timed(ours)
        tight = _minuit(loss, best, 1e-4).minos()
        ends = np.array([[e.lower, e.upper] for e in tight.merrors.values()]).T + tight.values
        gap = np.max(abs(ends - [found.lower, found.upper]) / (ends[1] - ends[0]))
        times = _timing.least_times([ours, _minuit(loss, best, None).minos().minos], 7)
        yield {"likelihood": name, "parameters": len(best), "gap over width": gap} | {
            "first call, s": first,
            "ours, ms": 1e3 * times[0],
            "MINOS, ms": 1e3 * times[1],
        }
