"""Digits and evaluations on NIST's problems, from its own starts and from random ones."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.least_squares import nist
from experiments.benchmarks.least_squares.nist import Regression
from experiments.harness._progress import progress

# The limit is ample for both of NIST's starts, and keeps a lost run short.
_TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
OURS = "least_squares"
PEERS: dict[str, dict[str, Any]] = {
    "SciPy, defaults": {},
    "SciPy, 1e-15": _TIGHT,
    'SciPy, 1e-15, x_scale="jac"': _TIGHT | {"x_scale": "jac"},
}
# A problem is solved with this many digits in every parameter.
SOLVED = 4
# From a random start, it is solved if the residuals are as short as the certified ones to this
# share, or to this many roundings of the data. Terms of a model may have changed places.
_SHARE, _ROUNDINGS = 1e-4, 10


class Answer(NamedTuple):
    """What a solver gave, in NIST's units."""

    params: np.ndarray
    success: bool
    values: int
    jacobians: int


def _residuals(model: nist.Model, p: Any, x: Any, y: Any, units: Any, unit: Any) -> Any:
    return unit * (model(jnp, x, p / units) - y)


@functools.cache
def _compiled(model: nist.Model) -> tuple[Callable[..., Any], Callable[..., Any]]:
    residuals = functools.partial(_residuals, model)
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def solve(
    solver: str, problem: Regression, start: np.ndarray, units: Any = 1.0, unit: float = 1.0
) -> Answer:
    """A fit in JAX's dtype, with the params times ``units`` and the residuals times ``unit``."""
    units = units * np.ones_like(start)
    args = tuple(map(jnp.asarray, (problem.x, problem.y, units, unit)))
    if solver == OURS:
        residuals = functools.partial(_residuals, problem.model)
        result = jax.device_get(adgd_jax.least_squares(residuals, start * units, args=args))
        counts = int(result.value_evals), int(result.grad_evals)
        return Answer(result.params / units, bool(result.success), *counts)
    fun, jac = (lambda p, f=f: np.array(f(p, *args), float) for f in _compiled(problem.model))
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, np.linalg.LinAlgError):
        found = scipy.optimize.least_squares(fun, start * units, jac, **PEERS[solver])
        return Answer(found.x / units, found.success, found.nfev, found.njev)
    return Answer(start, False, 1, 1)


def certified(problems: Sequence[Regression]) -> list[dict[str, Any]]:
    """A row for each solver, over both of NIST's starts."""
    rows = []
    for solver in progress([OURS, *PEERS], "solvers"):
        pairs = [(p, solve(solver, p, start)) for p in problems for start in p.starts]
        digits = np.array([nist.digits(answer.params, p.values) for p, answer in pairs])
        rows.append(
            {"solver": solver, "fits": len(pairs), "solved": int(np.sum(digits >= SOLVED))}
            | {"mean digits": digits.mean()}
            | {"residuals": sum(answer.values for _, answer in pairs)}
            | {"Jacobians": sum(answer.jacobians for _, answer in pairs)}
        )
    return rows


def error_digits(problem: Regression) -> float:
    """The correct digits of `curve_fit`'s standard errors, from the worse of the two starts."""

    def model(x: Any, *b: Any) -> Any:
        return problem.model(jnp, x, b)

    fits = (adgd_jax.curve_fit(model, problem.x, problem.y, start) for start in problem.starts)
    return min(nist.digits(fit.standard_errors, problem.errors) for fit in fits)


def _length(problem: Regression, params: np.ndarray) -> float:
    return float(np.linalg.norm(problem.model(np, problem.x, params) - problem.y))


@np.errstate(all="ignore")
def judge(problem: Regression, answer: Answer, eps: float) -> tuple[bool, bool]:
    """Whether an answer solves the problem, and whether it is a success that is no minimum.

    It is none if SciPy in float64, from there or from within a thousandth of it, gets lower.
    """
    params = np.asarray(answer.params, float)
    length, rounding = _length(problem, params), _ROUNDINGS * eps * np.linalg.norm(problem.y)
    solved = length <= (1 + _SHARE) * _length(problem, problem.values) + rounding
    if solved or not answer.success:
        return bool(solved), False
    nearby = params * (1 + 1e-3 * np.random.default_rng(0).normal(size=len(params)))
    with jax.enable_x64():
        polished = (solve(list(PEERS)[-1], problem, start).params for start in (params, nearby))
        lowest = min(_length(problem, point) for point in polished)
    return False, bool(lowest < (1 - _SHARE) * length - rounding)


def random_starts(
    problems: Sequence[Regression], seeds: int, dtype: str, solvers: Sequence[str] = (OURS, *PEERS)
) -> list[dict[str, Any]]:
    """A row for each solver. Starts are NIST's times exp(0.3 N), and units span twelve decades."""
    totals: dict[str, Counter[str]] = {solver: Counter() for solver in solvers}
    for problem in progress(problems, dtype, lambda problem: problem.name):
        for seed in range(seeds):
            rng, size = np.random.default_rng([seed, *problem.name.encode()]), len(problem.values)
            start = problem.starts[seed % 2] * np.exp(0.3 * rng.normal(size=size))
            units, unit = 10 ** rng.uniform(-6, 6, size), 10 ** rng.uniform(-6, 6)
            for solver, total in totals.items():
                with jax.enable_x64(dtype == "float64"):
                    answer = solve(solver, problem, start, units, unit)
                solved, wrong = judge(problem, answer, float(np.finfo(dtype).eps))
                total.update(
                    {"fits": 1, "solved": int(solved), "and said so": solved * answer.success}
                    | {"false successes": int(wrong), "Jacobians": answer.jacobians}
                )
    return [
        {"solver": solver, **{k: int(n) for k, n in total.items()}}
        for solver, total in totals.items()
    ]
