"""Gradient descent with Armijo's backtracking search, plain and with adaptive momentum.

Armijo, "Minimization of functions having Lipschitz continuous first partial derivatives", 1966,
in the forms of the lecture notes "Adaptive learning rate and lower bounds", Algorithms 2 and 3.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _oracle, _search, _steps, _transformation


class ArmijoState(NamedTuple):
    """The state of `armijo`.

    Attributes:
        count: The number of steps from a finite point.
        value: The loss at the new params; infinite before the first step.
        grad: Its gradient there.
        value_evals: The evaluations of the loss that the method has made.
        grad_evals: The evaluations of its gradient.
        step_size: η, as last used.
        next_step_size: Where the next search starts.
        calibrated: Whether that start has been set from a curvature, or by the user.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: ArrayTree
    value_evals: jax.Array
    grad_evals: jax.Array
    step_size: jax.Array
    next_step_size: jax.Array
    calibrated: jax.Array


class ArmijoAccelState(NamedTuple):
    """The state of `armijo_accel`: the fields of `ArmijoState`, and those below.

    Attributes:
        log_momentum: γ.
        prev_grad_norm: The norm of the gradient at the previous params.
        prev_params: Those params.
        prev_descent: The step that the search took from them.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: ArrayTree
    value_evals: jax.Array
    grad_evals: jax.Array
    step_size: jax.Array
    next_step_size: jax.Array
    calibrated: jax.Array
    log_momentum: jax.Array
    prev_grad_norm: jax.Array
    prev_params: ArrayTree
    prev_descent: ArrayTree


class _Armijo(NamedTuple):
    """The search that both methods make."""

    init_step_size: Numeric | None
    shrink: Numeric
    slope_fraction: Numeric
    max_trials: int | jax.Array

    def checked(self) -> "_Armijo":
        _checks.in_range("init_step_size", self.init_step_size)
        _checks.in_range("shrink", self.shrink, 0, 1)
        _checks.in_range("slope_fraction", self.slope_fraction, 0, 1)
        _checks.in_range("max_trials", self.max_trials, 1, ends="[)")
        return self

    def search(
        self,
        oracle: _oracle.Oracle,
        state: _search.SearchState,
        direction: ArrayTree,
        grow_at: Numeric,
    ) -> tuple[_search.SearchResult, dict[str, jax.Array]]:
        """Searches along −direction; η grows after ``grow_at`` times the required decrease."""
        here = oracle.here

        def required_decrease(trial: _oracle.Point) -> jax.Array:
            slope = _tree.vdot(here.grad, _tree.subtract(trial.params, here.params))
            return (self.slope_fraction * jnp.maximum(-slope, 0)).astype(here.value.dtype)

        def attempt(step_size: jax.Array) -> tuple[_oracle.Point, jax.Array]:
            trial = oracle.step(_tree.scale(-step_size, direction))
            return trial, -oracle.change(here, trial) - required_decrease(trial)

        start = _search.starting_step_size(oracle, state, direction, self.init_step_size)
        found = _search.backtrack(attempt, oracle, start, self.shrink, self.max_trials)
        required = required_decrease(found.trial)
        grows = (required > 0) & (found.margin >= (grow_at - 1) * required)
        growth = jnp.where(grows, self.shrink**-0.5, jnp.where(found.accepted, 1, self.shrink))
        probes = self.init_step_size is None
        return found, _search.step_size_fields(oracle, state, found, growth, probes)


@_checks.wide_integers_as_floats
def armijo(
    init_step_size: Numeric | None = None,
    *,
    shrink: Numeric = 0.8,
    slope_fraction: Numeric = 0.5,
    max_trials: int = 50,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the Armijo-Goldstein backtracking search.

    Each step shrinks η by τ until::

        f(x − ηg) ≤ f(x) − cη‖g‖²

    and the next search starts from η, or from η/√τ if the decrease was 1/√τ times that. f never
    rises beyond rounding, on any smooth function. A trial costs one value and gradient, which the
    next step reuses; the state is one copy of the parameters.

    Departures from the lecture's Algorithm 2: a search that runs out of trials stays put, and the
    next goes on from where it ended; a non-finite trial shrinks η fourfold; and a decrease that
    rounding hides in the values is read from the gradients.

    Args:
        init_step_size: The first η. By default the first step probes the curvature.
        shrink: τ, in (0, 1).
        slope_fraction: c, in (0, 1).
        max_trials: The most trials in one step.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, optax, adgd_jax
        >>> loss = lambda x: jnp.sum((x - 3.0) ** 2)
        >>> optimizer, x = adgd_jax.armijo(), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(6):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = optimizer.update(grad, state, x, value=value, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(2))
        [3. 3.]
    """
    rule = _Armijo(init_step_size, shrink, slope_fraction, max_trials).checked()

    def init(params: ArrayTree) -> ArmijoState:
        return ArmijoState(**_search.empty_search("armijo", params))

    def update(
        updates: ArrayTree, state: ArmijoState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, ArmijoState]:
        oracle = _oracle.make_oracle("armijo", ArmijoState, updates, state, params, extra_args)
        found, fields = rule.search(oracle, state, updates, grow_at=shrink**-0.5)
        there = oracle.choose(found.accepted, found.trial)
        return _oracle.finish(oracle, there, state, found.trials, **fields)

    return _transformation.make(init, update)


@_checks.wide_integers_as_floats
def armijo_accel(
    init_step_size: Numeric | None = None,
    *,
    shrink: Numeric = 0.8,
    slope_fraction: Numeric = 0.5,
    max_trials: int = 50,
) -> optax.GradientTransformationExtraArgs:
    """Armijo's search with a momentum that follows the observed rate of convergence.

    The params are the extrapolated points y. With x_t the result of `armijo`'s search from y_t::

        γ ← 0.8γ + 0.2 ln(‖∇f(y_t)‖²/‖∇f(y_{t−1})‖²)
        y_{t+1} = x_t + min{1, e^γ} (x_t − x_{t−1})

    The next search starts from η/√τ if the decrease was 1/τ times the required one. This is the
    lecture's Algorithm 3, a heuristic, with the sign of its line 9 corrected. A step costs a value
    and gradient for each trial and one for y; the state is three copies of the parameters.

    It departs as `armijo` does. Also, there is no momentum from a point of zero gradient, and
    the step ends at x_t if f is not finite at y_{t+1}, or rises there while ‖∇f‖ stays constant.

    Args:
        init_step_size: The first η. By default the first step probes the curvature.
        shrink: τ, in (0, 1).
        slope_fraction: c, in (0, 1).
        max_trials: The most trials in one step.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1.0, 100.0]) * (x - 3.0) ** 2)
        >>> print(adgd_jax.minimize(loss, jnp.zeros(2), adgd_jax.armijo_accel()).params.round(2))
        [3. 3.]
    """
    rule = _Armijo(init_step_size, shrink, slope_fraction, max_trials).checked()

    def init(params: ArrayTree) -> ArmijoAccelState:
        return ArmijoAccelState(
            **_search.empty_search("armijo_accel", params),
            log_momentum=_tree.scalar_zero(params),
            prev_grad_norm=_tree.scalar_zero(params),
            prev_params=_tree.zeros_like(params),
            prev_descent=_tree.zeros_like(params),
        )

    def update(
        updates: ArrayTree,
        state: ArmijoAccelState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, ArmijoAccelState]:
        oracle = _oracle.make_oracle(
            "armijo_accel", ArmijoAccelState, updates, state, params, extra_args
        )
        here = oracle.here
        found, fields = rule.search(oracle, state, updates, grow_at=1 / shrink)
        searched = oracle.choose(found.accepted, found.trial)

        grad_norm = _tree.norm(here.grad)
        contraction = _steps.positive(_tree.divide(grad_norm, state.prev_grad_norm), 1)
        log_momentum = 0.8 * state.log_momentum + 0.2 * 2 * jnp.log(contraction)
        momentum = jnp.where(grad_norm > 0, jnp.exp(jnp.minimum(log_momentum, 0)), 0)
        descent = _tree.subtract(searched.params, here.params)
        prev_params = _tree.where(state.count == 0, here.params, state.prev_params)
        extrapolated = oracle.step(
            _steps.with_momentum(momentum, descent, state.prev_descent, here.params, prev_params)
        )
        # Where ‖g‖ is constant the momentum is 1, and nothing else would damp it.
        overshot = (grad_norm == state.prev_grad_norm) & (extrapolated.value > here.value)
        return _oracle.finish(
            oracle,
            _tree.where(_tree.all_finite(extrapolated) & ~overshot, extrapolated, searched),
            state,
            found.trials + 1,
            **fields,
            log_momentum=log_momentum,
            prev_grad_norm=grad_norm,
            prev_params=here.params,
            prev_descent=descent,
        )

    return _transformation.make(init, update)
