"""The solvers, each compiled as its users get it. They take problems that share a loss."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adgd_jax
from adgd_jax import Status
from experiments.benchmarks.reliability.instances import Problem

SCIPY, OPTIMISTIX = "SciPy L-BFGS-B", "Optimistix BFGS"
#: Plain calls; calls of ``jit(minimize)``; or one call of ``jit(vmap(minimize))`` for all. With
#: ``-differences``, JAX has no second derivative of the loss.
DRIVERS = ("eager", "jit", "vmap", "eager-differences", "vmap-differences")


class Answers(NamedTuple):
    """Where a solver stopped, with a row for each problem. A peer's failure is `STALLED`."""

    params: np.ndarray
    status: np.ndarray
    evals: np.ndarray
    cause: np.ndarray


def cause_name(code: int) -> str:
    """The name of a ``Cause``, and none for a solver that gives none."""
    return "" if code < 0 else adgd_jax.Cause(code).name


def minimize(method: str, fun: Any, x0: Any, args: Any, bounds: Any, **options: Any) -> Any:
    """`adgd_jax.minimize` with ``"default"`` or the name of a factory as its method."""
    if method == "default":
        return adgd_jax.minimize(fun, x0, args=args, bounds=bounds, **options)
    box: dict[str, Any] = {} if bounds is None else {"prox": adgd_jax.prox.box(*bounds)}
    return adgd_jax.minimize(fun, x0, getattr(adgd_jax, method)(**box), args=args, **box, **options)


def without_hessian(fun: Callable[..., Any]) -> Callable[..., Any]:
    """``fun``, with a rule for its gradient that cannot be differentiated in turn."""
    hidden = jax.custom_vjp(fun)
    hidden.defvjp(
        lambda x, *args: (hidden(x, *args), (x, args)),
        lambda kept, weight: (weight * jax.grad(fun)(kept[0], *kept[1]), *[None] * len(kept[1])),
    )
    return hidden


def ours(problems: Sequence[Problem], method: str, driver: str, **options: Any) -> Answers:
    """The answers of `minimize`. An evaluation is a point, with or without the gradient."""
    driver, _, differences = driver.partition("-")
    fun = without_hessian(problems[0].fun) if differences else problems[0].fun

    def solve(x0: Any, args: Any, bounds: Any) -> tuple[Any, ...]:
        result = minimize(method, fun, x0, args, bounds, **options)
        counts = result.value_evals, result.grad_evals
        return result.params, result.status, counts, result.cause

    inputs = [(problem.x0, problem.args, problem.bounds) for problem in problems]
    if driver == "vmap":
        outputs = jax.device_get(jax.jit(jax.vmap(solve))(*_stack(inputs)))
    else:
        call: Callable[..., Any] = jax.jit(solve) if driver == "jit" else solve
        outputs = _stack([call(*row) for row in inputs])
    params, status, counts, cause = outputs
    return Answers(params, status, np.maximum(*counts), cause)


def _stack(rows: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def scipy_lbfgsb(problems: Sequence[Problem]) -> Answers:
    """L-BFGS-B at its defaults, on a loss that is evaluated in the problem's dtype."""
    evaluate = jax.jit(jax.value_and_grad(problems[0].fun))

    @np.errstate(all="ignore")
    def solve(problem: Problem) -> tuple[Any, ...]:
        def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = evaluate(x.astype(problem.x0.dtype), *problem.args)
            return float(value), np.asarray(grad, float)

        bounds = problem.bounds and scipy.optimize.Bounds(*np.array(problem.bounds, float))
        found = scipy.optimize.minimize(
            oracle, problem.x0.astype(float), jac=True, method="L-BFGS-B", bounds=bounds
        )
        return found.x, Status.CONVERGED if found.success else Status.STALLED, found.nfev, -1

    return Answers(*_stack([solve(problem) for problem in problems]))


def optimistix_bfgs(problems: Sequence[Problem]) -> Answers:
    """BFGS at its defaults. Its tolerances have none, and are √ε here. It takes no bounds."""
    import optimistix

    @jax.jit
    def solve(x0: jax.Array, args: Any) -> tuple[Any, ...]:
        tol = float(jnp.finfo(x0.dtype).eps) ** 0.5
        solver: Any = optimistix.BFGS(rtol=tol, atol=tol)
        found: Any = optimistix.minimise(
            lambda x, args: problems[0].fun(x, *args), solver, x0, args, throw=False
        )
        success = found.result == optimistix.RESULTS.successful
        status = jnp.where(success, Status.CONVERGED, Status.STALLED)
        return found.value, status, found.stats["num_steps"], -1

    return Answers(*_stack([solve(problem.x0, problem.args) for problem in problems]))


PEERS = {SCIPY: scipy_lbfgsb, OPTIMISTIX: optimistix_bfgs}
