"""`minimize` and its peers on a `Case`, in given units."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.constrained.case import Case, Units


class Solve(NamedTuple):
    """The answer in the problem's own units, the solver's verdict, and the points it evaluated."""

    x: np.ndarray
    success: bool
    evals: int


def ours(case: Case, units: Units) -> Solve:
    """`adgd_jax.minimize`, with all defaults."""
    has_bounds = np.isfinite(case.bounds).any()
    result = adgd_jax.minimize(
        case.loss_in,
        case.x0 * units.params,
        args=(units,),
        bounds=tuple(bound * units.params for bound in case.bounds) if has_bounds else None,
        constraints=adgd_jax.Constraint(
            case.values_in, case.lower * units.rows, case.upper * units.rows
        ),
    )
    x = np.asarray(result.params) / units.params
    return Solve(x, bool(result.success), int(result.value_evals))


def peer(method: str, callback: Any = None, **options: Any) -> Callable[[Case, Units], Solve]:
    """A method of SciPy's, with jitted derivatives."""

    def solve(case: Case, units: Units) -> Solve:
        both, values, jacobian = case.jitted
        scale, rows, params = units

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = both(z / params)
            return scale * float(value), scale * np.asarray(grad) / params

        constraint = scipy.optimize.NonlinearConstraint(
            lambda z: rows * np.asarray(values(z / params)),
            case.lower * rows,
            case.upper * rows,
            lambda z: rows[:, None] * np.asarray(jacobian(z / params)) / params,
        )
        bounds = scipy.optimize.Bounds(*(bound * params for bound in case.bounds))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = scipy.optimize.minimize(
                    loss,
                    case.x0 * params,
                    jac=True,
                    method=method,
                    bounds=bounds if np.isfinite(case.bounds).any() else None,
                    constraints=constraint,
                    callback=callback,
                    options=options,
                )
            except ValueError:  # trust-constr raises once it has met a NaN.
                return Solve(case.x0 * np.nan, False, 0)
        return Solve(found.x / params, bool(found.success), int(found.nfev))

    return solve


# At their defaults the peers may stop short of six digits, so they also run at tighter tolerances.
SLSQP = {
    "SLSQP": peer("SLSQP"),
    "SLSQP, ftol 1e-8": peer("SLSQP", ftol=1e-8, maxiter=300),
    "SLSQP, ftol 1e-10": peer("SLSQP", ftol=1e-10, maxiter=300),
}
SOLVERS = {
    "minimize": ours,
    **SLSQP,
    "trust-constr, tols 1e-12": peer("trust-constr", gtol=1e-12, xtol=1e-12, barrier_tol=1e-12),
}
