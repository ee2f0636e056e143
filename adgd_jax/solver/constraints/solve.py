"""From a traced loss and its constraints to a `Result`."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax._arrays import Vec, flat, namespace
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.constraints import derivatives, given, lagrangian
from adgd_jax.solver.constraints import model as modelling
from adgd_jax.solver.constraints.penalty import Limits, Penalty
from adgd_jax.solver.constraints.state import ConstrainedState
from adgd_jax.solver.inputs.call import Given, Options
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import drivers, surface
from adgd_jax.solver.loop import solve as loop
from adgd_jax.solver.loop.objective import Objective
from adgd_jax.solver.loop.state import Outcome
from adgd_jax.solver.result import Result, Status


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
    entries, params = given.read(constraints), call.params
    traced = modelling.trace(entries, call)
    if not flat.size(values := traced.shapes):
        return loop.solve(objective, params, method, state, has_aux, options)
    halves = getattr(osgm_lbfgs() if method is None else method, "halves", None)
    if halves is None:
        raise ValueError("constraints need the default method. Leave method out.")
    if objective.is_coupled(params):
        raise ValueError(
            "constraints combine with bounds, prox.l1 and prox.elastic_net on real parameters, but "
            f"not with {objective.prox}. Write that as a Constraint too."
        )
    if not flat.size(params):
        raise ValueError("constraints need at least one parameter.")
    model = modelling.combine(objective.fun, traced, params, forward)
    limits, stored = given.limits(entries, values), _stored_multipliers(state, values)
    is_traced = drivers.is_tracing(params, objective, model, limits, halves, stored, options[:2])

    def vector(tree: ArrayTree) -> Vec:
        with np.errstate(over="ignore"):
            return flat.ravel(tree, jnp if is_traced else np).astype(model.shapes[0].dtype)

    x0, limits = vector(params), Limits(*map(vector, limits))
    terms, y = _terms(objective, params, x0, vector), vector(stored)
    first, space = Penalty(limits, y, abs(y) + 1), Space(x0, not is_traced)
    oracle = modelling.make_oracle(jax.lax.stop_gradient(model) if is_traced else model, first, x0)
    is_dense = surface.is_dense(x0, oracle.curvature is not None)
    problem = loop.make_problem(
        space, x0, halves, options, terms=terms, is_dense=is_dense, outer_loop=lagrangian.solve
    )
    if (callback := options.callback) is not None:
        options = options._replace(
            callback=lambda now: callback(now._replace(params=flat.unravel(now.params, params)))
        )
    outcome = loop.drive(problem, oracle, drivers.Start(first), space, options, is_traced)

    duals, success = outcome.method, outcome.status == Status.CONVERGED.value
    answer = derivatives.Answer(outcome.point.params, duals.multipliers, outcome.point.value)
    violation = abs(limits.excess(duals.values)).max()
    if is_traced:
        answer = derivatives.attach((model, limits, terms), answer, duals.weights, success)
        violation = jax.lax.stop_gradient(violation)
    rows = flat.unravel(answer.multipliers, values), flat.split(duals.violated, values)
    multipliers, violated = rows if given.is_list(constraints) else (rows[0][0], rows[1][0])
    kept = ConstrainedState(multipliers, violated, violation)
    result = _result(outcome, Space(params, not is_traced), kept)._replace(
        params=flat.unravel(answer.params, params),
        value=answer.value.astype(objective.fun.shapes[0].dtype),
    )
    result = loop.with_aux(result, objective, is_traced) if has_aux else result
    return result if is_traced else jax.device_put(result)


def _stored_multipliers(state: Any, values: ArrayTree) -> list[Any]:
    """The multipliers to start from. The state of a solve without constraints has none."""
    stored, shapes = getattr(state, "opt_state", state), [x.shape for x in jax.tree.leaves(values)]
    if not isinstance(stored, ConstrainedState):
        return [np.zeros(shape, "float32") for shape in shapes]
    leaves = jax.tree.leaves(stored.multipliers)
    if list(map(np.shape, leaves)) != shapes:
        raise ValueError("state belongs to other constraints. Leave it out, or pass the same ones.")
    return leaves


def _terms(objective: Objective, params: ArrayTree, x0: Vec, vector: Any) -> Terms | None:
    """The bounds and strengths, each made a ``vector`` like ``x0``."""
    if objective.prox is None:
        return None
    found = _separable.lean_terms(objective.prox, jax.tree.map(namespace(x0).dense.asarray, params))
    lower, upper = (
        jax.tree.map(functools.partial(_round_inwards, x0.dtype, towards), bounds)
        for bounds, towards in ((found.lower, np.inf), (found.upper, -np.inf))
    )
    return Terms(*(None if tree is None else vector(tree) for tree in (lower, upper, *found[2:])))


def _round_inwards(dtype: np.dtype, towards: float, bound: Any) -> Any:
    """A bound in a dtype that may be coarser, rounded so that it still holds."""
    if bound.dtype == dtype:
        return bound
    rounded, dense = bound.astype(dtype), namespace(bound).dense
    fixed = rounded if dense is np else jax.lax.stop_gradient(rounded)
    outside = (rounded < bound) if towards > 0 else (rounded > bound)
    return rounded + dense.where(outside, dense.nextafter(fixed, dtype.type(towards)) - fixed, 0)


def _result(outcome: Outcome, space: Space, state: ConstrainedState) -> Result:
    """The result of an outcome whose vectors are flat."""
    x = space.pack(flat.unravel(outcome.last, space.params))
    concerned = space.pack(flat.split(outcome.concerned, space.params, operator.or_))
    outcome = outcome._replace(point=outcome.point._replace(params=x), last=x, concerned=concerned)
    return loop.make_result(outcome, space, state)
