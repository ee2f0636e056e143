"""From a traced loss and a method to a `Result`: what all solvers here have in common."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._arrays import Vec, namespace
from adgd_jax._migrations.states import as_array, is_of_the_other_default
from adgd_jax.methods.adproxgd import adproxgd_accel
from adgd_jax.methods.osgm_lbfgs import OSGMLBFGSState, default_for
from adgd_jax.solver.derivatives import implicit
from adgd_jax.solver.inputs import precision, programs
from adgd_jax.solver.inputs.call import Options
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import causes, drivers, introspect, observers, stepper, surface
from adgd_jax.solver.loop.objective import Objective, make_oracle
from adgd_jax.solver.loop.state import Oracle, Outcome, Problem
from adgd_jax.solver.result import Result, SolverState, Status

# Up to this many unknowns, the default is Newton's method from the start. It then takes less time
# than L-BFGS, to compile and to run.
_MOST_FOR_NEWTON = 8


def solve(
    objective: Objective,
    params: ArrayTree,
    method: optax.GradientTransformation | None,
    state: Any,
    has_aux: bool,
    options: Options,
) -> Result:
    """`minimize`, for a loss that has been traced."""
    coupled = objective.is_coupled(params)
    stored = state.opt_state if isinstance(state, SolverState) else state
    is_default = method is None
    if method is None:
        method = adproxgd_accel(objective.prox) if coupled else default_for(params, stored)  # type: ignore[arg-type]
    halves = None if coupled else getattr(method, "halves", None)
    loss = objective.fun.shapes[0]
    may_differentiate = drivers.is_tracing(params, objective)
    constant, params, state = drivers.constant((objective, params, state))
    is_traced = drivers.is_tracing(params, constant, halves, state, options[:2])
    space = Space(params, not is_traced and loss.dtype in (np.float32, np.float64))
    x0, start = space.pack(space.arrays(params)), drivers.Start()
    oracle = make_oracle(constant, space, x0, needs_curvature=options.tol is None)

    is_small = surface.is_dense(x0) and 0 < optax.tree.size(params) <= _MOST_FOR_NEWTON
    wants_newton = getattr(method, "is_newton", False) or (is_default and is_small)
    only_newton = wants_newton and options.tol is None and stored is None and not coupled
    if halves is not None:
        if stored is not None and not is_of_the_other_default(
            objective.prox, stored, OSGMLBFGSState
        ):
            start = start._replace(stored=_restore(halves, space, stored))
    else:
        own = stepper.Stepper(method, constant, space)
        if stored is not None and objective.prox is not None:
            kind = type(jax.eval_shape(method.init, params))
            stored = None if is_of_the_other_default(objective.prox, stored, kind) else stored
        x0, first = own.stage_start(x0, stored)(x0)
        if not only_newton:
            oracle = oracle._replace(step=programs.stage(own.step, first, x0, loss, x0))
        # A hyperparameter may be traced, which shows only now.
        if not is_traced and drivers.is_tracing(oracle, first):
            is_traced, space = True, Space(params, False)
        x0, start = space.arrays(x0), start._replace(stored=first)

    problem = make_problem(
        space,
        x0,
        None if only_newton else halves,
        options,
        terms=space.terms(constant.prox),
        coupled=_coupled_entries(objective, space) if coupled else None,
        is_dense=surface.is_dense(x0, oracle.curvature is not None),
        may_search=getattr(method, "is_quasi_newton", False),
        confirms=bool(oracle.step) and not introspect.has_exact_cache(method, start.stored, loss),
    )
    start = start._replace(last=resume_point(space, x0, state))
    outcome = drive(problem, oracle, start, space, options, is_traced)
    if halves is None:
        exported = own.export(outcome.method)
    else:
        # The default's state has one structure at any size, so that any checkpoint of it opens.
        kept = halves.empty(x0) if only_newton else outcome.method
        exported = halves.map_vectors(space.unpack, kept)
    result = make_result(outcome, space, exported)
    if may_differentiate := may_differentiate or is_traced:
        found, value = implicit.attach(objective, result.params, result.value, result.success)
        result = result._replace(params=found, value=value)
    return with_aux(result, objective, may_differentiate) if has_aux else result


def with_aux(result: Result, objective: Objective, is_traced: bool) -> Result:
    """``result`` with the loss's second output, which costs an evaluation."""
    aux = objective.fun.inline(result.params) if is_traced else objective.fun(result.params)
    evals = result.value_evals if is_traced else np.asarray(result.value_evals)
    return result._replace(aux=aux[1], value_evals=jax.device_put(evals + 1))


def make_problem(space: Space, x0: Vec, method: Any, options: Options, **fields: Any) -> Problem:
    """The loop's problem. ``fields`` are any others of a `Problem`."""
    xp, dtype = namespace(x0), _tree.scalar_dtype(x0)
    with np.errstate(over="ignore"):
        tol = None if options.tol is None else xp.asarray(options.tol, dtype)
    if tol is None and xp.size(x0) == 0:  # Without parameters there is no Hessian.
        tol = xp.asarray(0, dtype)
    if space.on_host and not hasattr(method, "plan"):  # A staged plan holds data of any dtype.
        method = jax.tree.map(lambda number: xp.asarray(number, dtype), method)
    size = int(options.max_steps) + 1 if options.history else 0
    return Problem(
        x0, method, xp.asarray(options.max_steps, "int32"), tol, history_size=size, **fields
    )


def drive(
    problem: Problem,
    oracle: Oracle,
    start: drivers.Start,
    space: Space,
    options: Options,
    is_traced: bool,
) -> Outcome:
    """Runs the driver that suits the call, with any callback and progress bar."""
    watchers = observers.Observers(
        space.unpack, options.callback, options.progress, problem.max_steps, is_traced
    )
    oracle = oracle if is_traced else programs.on_device(oracle)
    driver: Callable[..., Any] = drivers.traced if is_traced else drivers.eager
    observe = (lambda run, done: watchers(run.point, run.steps, done)) if watchers.any else None
    outcome = driver(problem, oracle, start, observe)
    watchers.close(outcome.point, outcome.steps)
    return outcome


def make_result(outcome: Outcome, space: Space, opt_state: optax.OptState) -> Result:
    """The result, in the user's trees and JAX's arrays. It has no derivative yet."""
    point = outcome.point
    mark = causes.mark if space.on_host else jax.jit(causes.mark)
    last = mark(outcome.last, outcome.concerned, outcome.cause)
    params = space.unpack(point.params)
    result = Result(
        params=params,
        value=point.value,
        residual=point.residual,
        status=outcome.status,
        success=outcome.status == Status.CONVERGED.value,
        steps=outcome.steps,
        value_evals=outcome.value_evals,
        grad_evals=outcome.grad_evals,
        aux=None,
        state=SolverState(opt_state, space.unpack(last), params),
        history=outcome.history,
        tol=outcome.tol,
    )
    return precision.from_host(result) if space.on_host else result


def resume_point(space: Space, x0: Vec, state: Any) -> Vec | None:
    """The last iterate of an earlier solve, if it was cut short and ``x0`` is what it returned."""
    if not isinstance(state, SolverState):
        return None
    xp = namespace(x0)
    best, last = (_pack_stored(space, tree) for tree in (state.best_params, state.last_params))
    return xp.select(xp.every(x0 == best) & (causes.read(best, last, 0)[0] == 0), last, x0)


def _pack_stored(space: Space, tree: ArrayTree, rows: bool = False) -> Vec:
    """A stored tree like the params, as a vector."""

    def of_leaf(x: Any, stored: Any) -> Any:
        stored = as_array(stored, int(rows))
        if np.shape(stored)[rows:] != x.shape:
            raise stepper.foreign_state()
        return stored

    try:
        return space.pack(space.arrays(jax.tree.map(of_leaf, space.params, tree)))
    except (ValueError, TypeError, IndexError) as error:
        raise stepper.foreign_state() from error


def _restore(halves: Any, space: Space, stored: Any) -> Any:
    def pack(tree: ArrayTree) -> Vec:
        ranks = (np.ndim(jax.tree.leaves(x)[0]) for x in (tree, stored.grad))
        return _pack_stored(space, tree, rows=next(ranks) > next(ranks))

    try:
        return space.arrays(halves.map_vectors(pack, stored))
    except (ValueError, AttributeError) as error:
        raise stepper.foreign_state() from error


def _coupled_entries(objective: Objective, space: Space) -> Vec:
    assert objective.prox is not None
    ones = jax.tree.map(
        lambda x: np.full(x.shape, 1 + 1j if x.dtype.kind == "c" else 1, x.dtype), space.params
    )
    chosen = objective.prox._choose(ones)
    flags = jax.tree.map(lambda x, kept: x * (kept is not None), ones, chosen)
    vector = space.pack(space.arrays(flags))
    return namespace(vector).to_real(vector) > 0
