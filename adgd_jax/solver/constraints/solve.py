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
from adgd_jax.prox._operator import Operator
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.constraints import derivatives, given, lagrangian
from adgd_jax.solver.constraints import model as modelling
from adgd_jax.solver.constraints.penalty import Limits, Penalty
from adgd_jax.solver.constraints.state import ConstrainedState
from adgd_jax.solver.inputs import precision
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
    inputs = params, objective.prox, model, limits, stored
    may_differentiate = drivers.is_tracing(inputs, halves, options[:2])
    params, *constants = drivers.constant(inputs)
    is_traced = drivers.is_tracing(params, constants, halves, options[:2])

    dtype, module = model.shapes[0].dtype, jnp if is_traced else np
    x0, lower, upper, y = (_vector(x, dtype, module) for x in (params, *constants[2], constants[3]))
    first, space = Penalty(Limits(lower, upper), y, abs(y) + 1), Space(x0, not is_traced)
    oracle, terms = modelling.make_oracle(constants[1], first, x0), _terms(constants[0], params, x0)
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
    violation = abs(first.limits.excess(duals.values)).max()
    if may_differentiate:
        limits = Limits(*(_vector(side, dtype, jnp) for side in limits))
        data = model, limits, _terms(objective.prox, params, jnp.asarray(x0))
        answer = derivatives.attach(data, answer, duals.weights, success)
    rows = flat.unravel(answer.multipliers, values), flat.split(duals.violated, values)
    multipliers, violated = rows if given.is_list(constraints) else (rows[0][0], rows[1][0])
    kept = ConstrainedState(multipliers, violated, violation)
    result = _result(outcome, Space(params, not is_traced))
    result = result._replace(
        params=flat.unravel(answer.params, params),
        value=answer.value.astype(objective.fun.shapes[0].dtype),
        state=result.state._replace(opt_state=kept),
    )
    result = loop.with_aux(result, objective, may_differentiate) if has_aux else result
    return result if may_differentiate else precision.from_host(result)


def _stored_multipliers(state: Any, values: ArrayTree) -> list[Any]:
    """The multipliers to start from. The state of a solve without constraints has none."""
    stored, shapes = getattr(state, "opt_state", state), [x.shape for x in jax.tree.leaves(values)]
    if not isinstance(stored, ConstrainedState):
        return [np.zeros(shape, "float32") for shape in shapes]
    leaves = jax.tree.leaves(stored.multipliers)
    if list(map(np.shape, leaves)) != shapes:
        raise ValueError("state belongs to other constraints. Leave it out, or pass the same ones.")
    return leaves


@np.errstate(over="ignore")
def _vector(tree: ArrayTree, dtype: np.dtype, module: Any) -> Vec:
    return flat.ravel(tree, module).astype(dtype)


def _terms(prox: Operator | None, params: ArrayTree, x0: Vec) -> Terms | None:
    """The bounds and strengths, as vectors like ``x0``."""
    if prox is None:
        return None
    module = namespace(x0).dense
    found = _separable.lean_terms(prox, jax.tree.map(module.asarray, params))
    lower, upper = (
        jax.tree.map(functools.partial(_round_inwards, x0.dtype, towards), bounds)
        for bounds, towards in ((found.lower, np.inf), (found.upper, -np.inf))
    )
    trees = lower, upper, *found[2:]
    return Terms(*(None if tree is None else _vector(tree, x0.dtype, module) for tree in trees))


def _round_inwards(dtype: np.dtype, towards: float, bound: Any) -> Any:
    """A bound in a dtype that may be coarser, rounded so that it still holds."""
    if bound.dtype == dtype:
        return bound
    rounded, dense = bound.astype(dtype), namespace(bound).dense
    fixed = rounded if dense is np else jax.lax.stop_gradient(rounded)
    outside = (rounded < bound) if towards > 0 else (rounded > bound)
    return rounded + dense.where(outside, dense.nextafter(fixed, dtype.type(towards)) - fixed, 0)


def _result(outcome: Outcome, space: Space) -> Result:
    """The result of an outcome whose vectors are flat."""
    x = space.pack(flat.unravel(outcome.last, space.params))
    concerned = space.pack(flat.split(outcome.concerned, space.params, operator.or_))
    outcome = outcome._replace(point=outcome.point._replace(params=x), last=x, concerned=concerned)
    return loop.make_result(outcome, space, None)
