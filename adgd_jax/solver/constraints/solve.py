"""From a traced loss and its constraints to a `Result`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.constraints import derivatives, given, lagrangian
from adgd_jax.solver.constraints import model as modelling
from adgd_jax.solver.constraints.flat import Flat
from adgd_jax.solver.constraints.functions import Limits
from adgd_jax.solver.constraints.model import Model
from adgd_jax.solver.constraints.rounds import Rounds
from adgd_jax.solver.constraints.setting import Setting
from adgd_jax.solver.constraints.state import ConstrainedState
from adgd_jax.solver.inputs import programs
from adgd_jax.solver.inputs.call import Given, Options
from adgd_jax.solver.loop import causes, drivers, groups, observers, surface
from adgd_jax.solver.loop.objective import Objective
from adgd_jax.solver.loop.state import Problem
from adgd_jax.solver.result import Result, SolverState, Status


def solve(
    objective: Objective,
    constraints: Any,
    call: Given,
    method: optax.GradientTransformation | None,
    state: Any,
    has_aux: bool,
    forward: bool,
    options: Options,
) -> Result:
    """`minimize` with constraints, for a loss that has been traced."""
    halves = getattr(osgm_lbfgs() if method is None else method, "halves", None)
    if halves is None:
        raise ValueError("constraints need the default method. Leave method out.")
    if objective.is_coupled(call.params):
        raise ValueError(
            "constraints combine with bounds, prox.l1 and prox.elastic_net on real parameters, but "
            f"not with {objective.prox}. Write that as a Constraint too."
        )
    entries = given.read(constraints)
    model = modelling.trace(objective.fun, entries, call, forward)
    flat, rows = model.params, model.rows
    if not (flat.size and rows.size):
        raise ValueError("constraints need at least one parameter, and at least one value.")
    ends = [
        given.limits(entry, values, flat.dtype)
        for entry, values in zip(entries, model.constraints.shapes, strict=True)
    ]
    stored = _stored_multipliers(state, rows)
    is_traced = drivers.is_tracing(call.params, objective, model, ends, halves, stored, options[:2])
    module = jnp if is_traced else np

    x0 = flat.pack(call.params, module)
    number = functools.partial(namespace(x0).asarray, dtype=flat.dtype)
    limits = Limits(*(rows.pack(side, module) for side in zip(*ends, strict=True)))
    with np.errstate(over="ignore"):
        problem = Problem(
            x0,
            jax.tree.map(number, halves),
            namespace(x0).asarray(options.max_steps, "int32"),
            None if options.tol is None else number(options.tol),
            _terms(objective, call, flat, module),
            history_size=int(options.max_steps) + 1 if options.history else 0,
            is_dense=surface.is_dense(x0, _has_curvature(model)),
        )
    multipliers = module.zeros_like(limits.lower) if stored is None else rows.pack(stored, module)
    end = _drive(model, problem, limits, multipliers, options, is_traced)

    answer = derivatives.Answer(end.report.params, end.position.multipliers, end.report.value)
    excess = limits.excess(end.position.sample.values)
    if is_traced:
        success, excess = end.status == Status.CONVERGED.value, jax.lax.stop_gradient(excess)
        answer = derivatives.attach((model, limits, problem.terms), answer, end.weights, success)
    result = _result(model, end, answer, abs(excess).max(), given.is_list(constraints))
    if has_aux:
        aux = (objective.fun.inline if is_traced else objective.fun)(result.params)[1]
        result = result._replace(aux=aux, value_evals=result.value_evals + 1)
    return result if is_traced else jax.device_put(result)


def _stored_multipliers(state: Any, rows: Flat) -> list[Any] | None:
    """The multipliers to start from. The state of a solve without constraints has none."""
    stored = getattr(state, "opt_state", state)
    if not isinstance(stored, ConstrainedState):
        return None
    leaves = jax.tree.leaves(stored.multipliers)
    if list(map(np.shape, leaves)) != [shape for shape, _ in rows.leaves]:
        raise ValueError("state belongs to other constraints. Leave it out, or pass the same ones.")
    return leaves


def _terms(objective: Objective, call: Given, flat: Flat, module: Any) -> Terms | None:
    if objective.prox is None:
        return None
    found = _separable.lean_terms(objective.prox, jax.tree.map(module.asarray, call.params))
    lower, upper = (
        jax.tree.map(functools.partial(_inwards, flat.dtype, towards), bounds)
        for bounds, towards in ((found.lower, np.inf), (found.upper, -np.inf))
    )
    trees = found._replace(lower=lower, upper=upper)
    return Terms(*(None if tree is None else flat.pack(tree, module) for tree in trees))


def _inwards(dtype: np.dtype, towards: float, bound: Any) -> Any:
    """A bound in a dtype that may be coarser, rounded so that it still holds."""
    if bound.dtype == dtype:
        return bound
    rounded, dense = bound.astype(dtype), namespace(bound).dense
    fixed = rounded if dense is np else jax.lax.stop_gradient(rounded)
    outside = (rounded < bound) if towards > 0 else (rounded > bound)
    return rounded + dense.where(outside, dense.nextafter(fixed, dtype.type(towards)) - fixed, 0)


def _drive(
    model: Model, problem: Problem, limits: Limits, y: Vec, options: Options, is_traced: bool
) -> Rounds:
    """Runs the loop in NumPy, or as part of the caller's trace."""
    watchers = observers.Observers(
        model.params.unpack, options.callback, options.progress, problem.max_steps, is_traced
    )
    observer = watchers if watchers.any else None
    if not is_traced:
        wrap = functools.partial(_on_host, model)
        end = lagrangian.solve(_setting(jax.device_put(model), wrap, problem, limits, observer), y)
    elif watchers.any:
        end = _loop(*jax.lax.stop_gradient((model, problem, limits, y)), observer)
    else:
        key = _loop, jax.tree.structure(model)
        loop = programs.cached(key, lambda: jax.jit(functools.partial(_loop)))
        jaxprs = [model.fun.program.jaxpr, model.constraints.program.jaxpr]
        end = groups.when_vmapped(loop, jax.lax.stop_gradient((model, problem, limits, y)), jaxprs)
    watchers.close(end.report, end.tally.steps)
    return end


def _loop(model: Model, problem: Problem, limits: Limits, y: Vec, observe: Any = None) -> Rounds:
    end = lagrangian.solve(_setting(model, lambda method: method, problem, limits, observe), y)
    return end._replace(method=None)


def _setting(model: Model, wrap: Any, problem: Problem, limits: Limits, observe: Any) -> Setting:
    curvature = functools.partial(wrap(Model.curvature), model) if _has_curvature(model) else None
    return Setting(problem, model.functions(wrap), limits, observe, curvature)


def _has_curvature(model: Model) -> bool:
    return programs.cached((_has_curvature, jax.tree.structure(model)), model.has_curvature)


def _on_host(model: Model, method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of the model, compiled once for all models that differ only in their data."""
    key = method, jax.tree.structure(model)
    compiled = programs.cached(key, lambda: jax.jit(functools.partial(method)))
    return lambda *args: jax.tree.map(lambda x: np.asarray(x)[()], compiled(*args))


def _result(
    model: Model, end: Rounds, answer: derivatives.Answer, violation: Scalar, is_list: bool
) -> Result:
    xp, flat, tally = namespace(end.status), model.params, end.tally
    # Constraints that cannot be met have no multipliers.
    exists = end.cause != causes.Cause.INFEASIBLE.value
    multipliers = model.rows.unpack(xp.where(exists, answer.multipliers, 0))
    violated = model.rows.unpack_flags(end.violated)
    if not is_list:
        multipliers, violated = multipliers[0], violated[0]
    state = ConstrainedState(multipliers, violated, violation)
    best = flat.unpack(end.report.params)
    last = causes.mark(best, flat.unpack_flags(end.concerned), end.cause)
    return Result(
        params=flat.unpack(answer.params),
        value=answer.value.astype(model.fun.shapes[0].dtype),
        residual=end.report.residual,
        status=end.status,
        success=end.status == Status.CONVERGED.value,
        steps=tally.steps,
        value_evals=tally.evals,
        grad_evals=tally.evals,
        aux=None,
        state=SolverState(state, last, best),
        history=tally.history,
        tol=end.tol,
    )
