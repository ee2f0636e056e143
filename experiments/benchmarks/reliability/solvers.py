"""The solvers. Each compiles once for a family and a dtype, and then takes any instance of it.

Instances run in turn and not under ``vmap``, where all would wait for the slowest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adgd_jax
from adgd_jax import Status
from experiments.benchmarks.reliability.family import Family
from experiments.harness import _compiling

SCIPY, OPTIMISTIX = "SciPy L-BFGS-B", "Optimistix BFGS"


class Answer(NamedTuple):
    """Where a solver stopped, in its own units. Any failure of a peer is called `STALLED`."""

    params: Any
    status: Any
    evals: Any


def in_units(family: Family) -> Callable[..., jax.Array]:
    """The loss ``fun(params, unit, *data)`` that a solver sees."""
    return lambda params, unit, *data: family.loss(params * unit, *data)


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_compiling.unoptimised())


@functools.lru_cache(maxsize=4)
def ours(family: Family, method: str, bounded: bool, **options: Any) -> Callable[..., Any]:
    """``solve(*instance.inputs(dtype), tol=None)``, which gives `minimize`'s result.

    Args:
        family: The family.
        method: The name of a factory of `adgd_jax`, or ``"default"``.
        bounded: Whether to use the bounds.
        **options: For `minimize`.
    """
    fun = in_units(family)

    def solve(x0: Any, lower: Any, upper: Any, *args: Any, tol: Any = None) -> adgd_jax.Result:
        box: dict[str, Any] = {"prox": adgd_jax.prox.box(lower, upper)} if bounded else {}
        chosen = None if method == "default" else getattr(adgd_jax, method)(**box)
        return adgd_jax.minimize(fun, x0, chosen, args=args, tol=tol, **box, **options)

    return _jit(solve)


def evaluations(result: adgd_jax.Result) -> int:
    """The points at which the loss was evaluated, with or without its gradient."""
    return max(int(result.value_evals), int(result.grad_evals))


def scipy_lbfgsb(family: Family) -> Callable[..., Answer]:
    """L-BFGS-B at its defaults, on a loss that is evaluated in the inputs' dtype."""
    evaluate = _jit(jax.value_and_grad(in_units(family)))

    @np.errstate(all="ignore")
    def solve(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray, *args: Any) -> Answer:
        def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = evaluate(x.astype(x0.dtype), *args)
            return float(value), np.asarray(grad, float)

        bounds = scipy.optimize.Bounds(lower.astype(float), upper.astype(float))
        found = scipy.optimize.minimize(
            oracle, x0.astype(float), jac=True, method="L-BFGS-B", bounds=bounds
        )
        return Answer(found.x, Status.CONVERGED if found.success else Status.STALLED, found.nfev)

    return solve


def optimistix_bfgs(family: Family) -> Callable[..., Answer]:
    """BFGS at its defaults. Its tolerances have none, and are √ε here. It takes no bounds."""
    import optimistix

    fun = in_units(family)

    def solve(x0: jax.Array, _lower: jax.Array, _upper: jax.Array, *args: jax.Array) -> Answer:
        tol = float(jnp.finfo(x0.dtype).eps) ** 0.5
        solver: Any = optimistix.BFGS(rtol=tol, atol=tol)
        found: Any = optimistix.minimise(
            lambda x, args: fun(x, *args), solver, x0, args, throw=False
        )
        success = found.result == optimistix.RESULTS.successful
        status = jnp.where(success, Status.CONVERGED, Status.STALLED)
        return Answer(found.value, status, found.stats["num_steps"])

    return _jit(solve)


PEERS = {SCIPY: scipy_lbfgsb, OPTIMISTIX: optimistix_bfgs}
