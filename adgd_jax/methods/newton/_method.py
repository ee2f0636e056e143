"""Newton's method as an optax transformation.

Nocedal and Wright, "Numerical Optimization", 2006, chapter 4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._arrays import Vec, Vector, _jax
from adgd_jax.methods._shared import _oracle, _transformation
from adgd_jax.methods.newton import _model, _step
from adgd_jax.methods.newton._model import Model, Point, Precision
from adgd_jax.prox import _operator, _separable
from adgd_jax.prox._operator import Operator
from adgd_jax.prox._separable import Terms

# The products that are taken at once. Each holds a copy of the loss's intermediate values.
_BATCH = 32
# The most real parameters. A step then takes about a minute.
_MAX_SIZE = 10_000


class NewtonState(NamedTuple):
    """The state of `newton`. Its vectors are the params as one real array.

    Attributes:
        count: The number of steps from a finite point, accepted or not.
        value: The loss at the new params; infinite before the first step.
        grad: Its gradient there.
        value_evals: The evaluations of the loss that the method has made.
        grad_evals: The evaluations of its gradient. Measuring a Hessian counts as one.
        model: The last Hessian, by its principal axes.
        trust: The trust region.
        extent: The largest that each entry has been.
        step_size: The share of Newton's step that was last tried.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: ArrayTree
    value_evals: jax.Array
    grad_evals: jax.Array
    model: Model
    trust: _step.Trust
    extent: jax.Array
    step_size: jax.Array


def newton(*, prox: Operator | None = None) -> optax.GradientTransformationExtraArgs:
    """Newton's method in a trust region, with the Hessian from automatic differentiation.

    In units that make the Hessian's diagonal about 1, let its eigenvalues be λ and the slopes along
    its eigenvectors g. A step tries −g/(|λ| + μ) along each, with the least μ ≥ 0 that keeps all
    within a radius. It moves there if f has fallen by a fifth of what the model predicts. The
    radius grows after a good step, and falls to a quarter after a rejected one.

    It departs from the textbook in three ways:

    - |λ| makes a saddle repel. A point without any slope is left only by `minimize`.
    - Each Hessian is measured along the last one's eigenvectors, which resolves condition numbers
      up to about 1/ε², and not 1/ε.
    - On a tail such as that of eˣ or x⁴, where Newton's steps are too short, they are doubled.

    It is meant for smooth losses of up to a few hundred parameters. A step costs one value and
    gradient, n products with the Hessian and an eigendecomposition. The state is n + 5 copies of
    the parameters. Without a ``tol``, `minimize` also takes losses that have no second derivative.

    Args:
        prox: Bounds or a penalty from `adgd_jax.prox`: ``box``, ``nonnegative``, ``l1`` or
            ``elastic_net``.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = adgd_jax.minimize(rosenbrock, jnp.array([-1.2, 1.0]), adgd_jax.newton())
        >>> print(result.success, result.params.round(3))
        True [1. 1.]
    """
    if prox is not None:
        _operator.check_operator(prox)

    def init(params: ArrayTree) -> NewtonState:
        cache = _oracle.empty_cache("newton", params)
        x, zero = _jax.ravel(cache["grad"]), _tree.scalar_zero(params)
        if len(x) > _MAX_SIZE:
            raise ValueError(
                f"newton holds a dense Hessian, for at most {_MAX_SIZE:,} parameters, but there "
                f"are {len(x):,}. Use osgm_lbfgs."
            )
        model, trust = _model.empty(x, len(x)), _step.Trust(zero, zero + 1)
        state = NewtonState(**cache, model=model, trust=trust, extent=x, step_size=zero)
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: ArrayTree, state: NewtonState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, NewtonState]:
        oracle = _oracle.make_oracle("newton", NewtonState, updates, state, params, extra_args)
        terms = None
        if (operator := _transformation.operator(prox, extra_args)) is not None:
            _separable.check_separable("newton", operator, params)
            terms = jax.tree.map(
                _jax.ravel,
                _separable.as_vectors(_separable.lean_terms(operator, oracle.here.params)),
                is_leaf=lambda node: isinstance(node, Vector),
            )
        return _take_step(oracle, state, terms)

    return _transformation.make(init, update, prox=prox, is_quasi_newton=True, is_newton=True)


def products(gradient: Callable[[Vec], Vec], x: Vec, rows: Vec) -> Vec:
    """The derivative of ``gradient`` at ``x`` along each of the ``rows``."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= _BATCH:
        return jax.vmap(lambda row: jax.jvp(gradient, (x,), (row,))[1])(rows)
    # Rows of zeros fill the last batch, so that one program serves for all.
    size = -(-count // -(-count // _BATCH))
    padded = jnp.pad(rows, [(0, -count % size), (0, 0)])
    return jax.lax.map(jax.linearize(gradient, x)[1], padded, batch_size=size)[:count]


def precision_of(params: Vec, value_eps: float) -> Precision:
    """The precision of a loss on ``params``, for their `ravel`."""
    each = _jax.real_epsilons(params)
    if len(set(jax.tree.leaves(each))) <= 1:
        return Precision(_tree.epsilon(params), value_eps, value_eps)
    spread = jax.tree.map(jnp.full_like, _tree.to_real(params), each)
    return Precision(_jax.ravel(spread), value_eps, value_eps)


def _take_step(
    oracle: _oracle.Oracle, state: NewtonState, terms: Terms | None
) -> tuple[ArrayTree, NewtonState]:
    params = oracle.here.params

    def flat(point: Any) -> Point:
        x = _jax.ravel(point.params)
        penalty = 0 if terms is None else _separable.penalty(terms, x)
        return Point(x, point.value + penalty, _jax.ravel(point.grad))

    def gradient(x: jax.Array) -> jax.Array:
        grad = _jax.ravel(oracle.evaluate(_jax.unravel(x, params)).grad)
        return grad if terms is None or terms.l2 is None else grad + terms.l2 * x

    origin, precision = flat(oracle.here), precision_of(params, oracle.eps)
    here, extent = (
        _model.on_face(origin, origin, terms),
        jnp.maximum(state.extent, abs(origin.params)),
    )
    start = origin.params if terms is None else _separable.clip(terms, origin.params)
    # A point outside the bounds is not usable, and this step projects it.
    oracle = oracle._replace(usable=oracle.usable & jnp.all(start == origin.params))

    grad, (here, extent) = here.grad, jax.lax.stop_gradient((here, extent))
    frame = _model.frame(state.model, here, extent)
    measured = jax.lax.stop_gradient(products(gradient, start, frame.axes / frame.scale[None]))
    error = jnp.asarray(_model.exact_error(precision), start.dtype)
    model = _model.fit(frame, here, measured, error, extent)
    newton = _step.newton_terms(model, here, precision)
    plan = _step.propose(model, here, newton, state.trust)
    # The derivative of a step holds its model fixed. At a minimum that is exact.
    linear = start - model.step(_tree.divide(model.slopes(grad), newton.curvatures))
    trial = plan.params + (linear - jax.lax.stop_gradient(linear))
    trial = jnp.where(oracle.usable & _tree.all_finite(trial), trial, start)
    step = _tree.subtract(_jax.unravel(trial, params), params)
    there = oracle.evaluate(_jax.unravel(trial, params) if terms else _tree.move(params, step))
    end = jax.lax.stop_gradient(_model.on_face(flat(there), origin, terms))
    verdict = _step.judge(model, here, end, precision, plan, state.trust, 0.0)
    fields = {"model": model, "trust": verdict.trust, "extent": extent, "step_size": plan.step_size}
    return _oracle.finish(oracle, oracle.choose(verdict.accept, there), state, 2, **fields)
