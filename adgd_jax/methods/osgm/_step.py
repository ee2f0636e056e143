"""The state of `osgm` and its step: try, measure, learn, then accept or stay."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _online, _oracle, _rates, _steps
from adgd_jax.methods._shared._oracle import Oracle, Point
from adgd_jax.methods.osgm import _custom, _preconditioners, _surrogates
from adgd_jax.methods.osgm._surrogates import Trial

_LARGEST_MOMENTUM = 0.9995
# The factor on P and λ after a trial that is not finite, or too far off to learn from.
_BACKTRACK_FACTOR = 0.25
# With a measured rate, f(x) − z counts for at most this many times λ‖g‖².
_LARGEST_GAP = 10.0
# Where no downhill step lowers ‖∇f‖, that surrogate drives P to zero, which a product of factors
# cannot leave. So for a custom shape, a relative change of ‖∇f‖ below this counts as none.
_LEAST_CHANGE = 1e-3


class MomentumState(NamedTuple):
    """The learned momentum β, the state of its learner, and the previous params."""

    momentum: jax.Array
    momentum_learner_state: optax.OptState
    prev_params: ArrayTree


class OSGMState(NamedTuple):
    """The state of `osgm`.

    Attributes:
        count: The number of steps from a finite point, accepted or not.
        value: The loss at the new params; infinite before the first step.
        grad: Its gradient there.
        value_evals: The evaluations of the loss that the method has made.
        grad_evals: The evaluations of its gradient; a Hessian-vector product counts as one of each.
        preconditioner: P, for the next step.
        learner_state: The state of its learner.
        step_size: A scalar P, as last used; ``None`` for a diagonal or a matrix.
        scale: λ, a running estimate of the inverse curvature.
        calibrated: Whether a curvature has been measured yet.
        lower_bound: z, as the heuristic has lowered it.
        heavy_ball: The `MomentumState`, or ``None``.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: ArrayTree
    value_evals: jax.Array
    grad_evals: jax.Array
    preconditioner: ArrayTree
    learner_state: optax.OptState
    step_size: jax.Array | None
    scale: jax.Array
    calibrated: jax.Array
    lower_bound: jax.Array
    heavy_ball: MomentumState | None


class _TrialInfo(NamedTuple):
    """What a trial showed.

    Attributes:
        change: f(x⁺) − f(x).
        better: Whether the monotone oracle accepts it.
        informative: Whether it is finite, and close enough to learn from.
        use_hypergradient: Whether ‖∇f‖ is a poor surrogate here: it is unchanged, or f rose.
        scale: The new λ.
        calibrated: Whether λ rests on a measured curvature.
    """

    change: jax.Array
    better: jax.Array
    informative: jax.Array
    use_hypergradient: jax.Array
    scale: jax.Array
    calibrated: jax.Array


@dataclasses.dataclass(frozen=True)
class Rule:
    """The arguments of `osgm` that a step depends on."""

    surrogate: Callable[[Trial], jax.Array]
    form: _preconditioners.Form
    learning_rate: Numeric | None
    learner: optax.GradientTransformation | None
    monotone: bool
    lower_bound: Numeric | None
    project: Callable[[ArrayTree], ArrayTree] | None
    momentum_learning_rate: Numeric
    custom: _custom.Preconditioner | None
    has_start: bool | jax.Array

    @property
    def untuned(self) -> bool:
        """Whether the online rate is measured."""
        return self.learning_rate is None and self.learner is None

    def step(
        self, oracle: Oracle, direction: ArrayTree, state: OSGMState
    ) -> tuple[ArrayTree, OSGMState]:
        """The updates and the new state."""
        here, heavy_ball, first = oracle.here, state.heavy_ball, state.count == 0
        params_norm, grad_norm = _tree.distances((here.params, None), (here.grad, None))
        probe = _steps.probe_step_size(params_norm, grad_norm, _tree.epsilon(here.params))
        state = state._replace(scale=jnp.where(first, probe, state.scale))
        state = self._started(state, here.params, first)
        prev_step = heavy_ball and _tree.subtract(
            here.params, _tree.where(first, here.params, heavy_ball.prev_params)
        )

        def displacement(p: ArrayTree, beta: jax.Array | None) -> ArrayTree:
            step = _tree.scale(-1.0, self.form.apply(p, direction))
            return step if beta is None else _tree.add_scaled(step, beta, prev_step)

        learned = state.preconditioner, heavy_ball and heavy_ball.momentum
        step = displacement(*learned)
        # A linear shape starts from zero, so a probe is added to its step until λ is measured.
        probing = jnp.where(~state.calibrated & (self.untuned and not self.custom), state.scale, 0)
        trial = oracle.step(_tree.add_scaled(step, -probing, direction))
        info = self._examine(oracle, trial, grad_norm, state)
        lower_bound, gap = self._gap(oracle, state, info.scale * grad_norm * grad_norm)
        used_grad = False

        def surrogate(learned: tuple[ArrayTree, jax.Array | None]) -> jax.Array:
            nonlocal used_grad
            offset = _tree.subtract(displacement(*learned), step)
            view = Trial(learned[0], here, grad_norm, gap, oracle, trial, info.change, offset)
            loss = self._loss(view, info)
            used_grad = view.used_grad
            return loss

        (p, beta), learner_states = _online.descend(
            *jax.value_and_grad(surrogate)(learned),
            learned,
            self._learner(state.preconditioner, here, info.scale, grad_norm, prev_step),
            (state.learner_state, heavy_ball and heavy_ball.momentum_learner_state),
            informative=info.informative & (info.calibrated | (not self.untuned)),
        )
        p = _tree.where(info.informative, p, self._backtracked(p, here.params, info.scale))
        learned_state = state._replace(
            preconditioner=p, learner_state=learner_states[0], scale=info.scale
        )
        learned_state = self._started(learned_state, here.params, ~state.calibrated)
        p = learned_state.preconditioner
        if heavy_ball is not None:
            p = self.form.non_negative(p)
            heavy_ball = MomentumState(
                jnp.clip(beta, 0, _LARGEST_MOMENTUM), learner_states[1], here.params
            )
        return _oracle.finish(
            oracle,
            oracle.choose(info.better if self.monotone else info.change < jnp.inf, trial),
            state,
            1 + used_grad,
            preconditioner=p if self.project is None else self.project(p),
            learner_state=learned_state.learner_state,
            step_size=None if state.step_size is None else state.preconditioner,
            scale=info.scale,
            calibrated=info.calibrated,
            lower_bound=lower_bound,
            heavy_ball=heavy_ball,
        )

    def _started(self, state: OSGMState, params: ArrayTree, now: jax.Array) -> OSGMState:
        """``state``, in which a custom shape that was given no start begins ``now`` from λ."""
        if self.custom is None:
            return state
        p = _custom.at(self.custom, params, state.scale)
        fresh = p, (self.learner or _rates.adagrad(1.0)).init(p)
        old = state.preconditioner, state.learner_state
        p, learner_state = _tree.where(now & jnp.logical_not(self.has_start), fresh, old)
        return state._replace(preconditioner=p, learner_state=learner_state)

    def _backtracked(self, p: ArrayTree, params: ArrayTree, scale: jax.Array) -> ArrayTree:
        """P, moved most of the way to a safe one: zero, or a custom shape's at λ."""
        if self.custom is None:
            return _tree.scale(_BACKTRACK_FACTOR, p)
        safe = _custom.at(self.custom, params, scale)
        return _tree.add_scaled(safe, _BACKTRACK_FACTOR, _tree.subtract(p, safe))

    def _examine(
        self, oracle: Oracle, trial: Point, grad_norm: jax.Array, state: OSGMState
    ) -> _TrialInfo:
        here = oracle.here
        change = oracle.change(here, trial)
        new_grad_norm, s_norm, y_norm = _tree.distances(
            (trial.grad, None), (trial.params, here.params), (trial.grad, here.grad)
        )
        informative = (change < jnp.inf) & jnp.isfinite(_tree.divide(new_grad_norm, grad_norm) ** 2)
        scale = _rates.next_scale(state.scale, state.calibrated, s_norm, y_norm)
        scale = jnp.where(
            informative,
            jnp.where(grad_norm > 0, scale, state.scale),
            _BACKTRACK_FACTOR * state.scale,
        )

        least_change = _LEAST_CHANGE if self.custom else oracle.eps
        flat = self.untuned & (jnp.abs(new_grad_norm - grad_norm) <= least_change * grad_norm)
        better = change < 0
        if self.surrogate is _surrogates.gradient_norm:
            better = jnp.where(flat, better, (new_grad_norm < grad_norm) & (change < jnp.inf))
        return _TrialInfo(
            change=change,
            better=better,
            informative=informative,
            use_hypergradient=flat | (~better & (change > 0)),
            scale=_steps.positive(scale, state.scale),
            calibrated=state.calibrated | (informative & (y_norm > 0)),
        )

    def _loss(self, trial: Trial, info: _TrialInfo) -> jax.Array:
        loss = self.surrogate(trial)
        _checks.scalar_loss(loss, "surrogate")
        if self.untuned and self.surrogate is _surrogates.gradient_norm:
            return jnp.where(
                info.use_hypergradient, _surrogates.hypergradient(trial) / info.scale, loss
            )
        return loss

    def _gap(
        self, oracle: Oracle, state: OSGMState, estimate: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """z and f(x) − z. The ``estimate`` stands in where that is unknown or lost to rounding."""
        if self.lower_bound is None:
            return state.lower_bound, estimate
        value = oracle.here.value
        z = jnp.where(state.count == 0, self.lower_bound, state.lower_bound).astype(value.dtype)
        z = jnp.where(value < z, value - jnp.minimum(5 * (z - value), 1), z)
        rounding = _tree.rounding(oracle.eps) * jnp.abs(value)
        gap = jnp.where(value - z > rounding, value - z, estimate)
        return z, jnp.minimum(gap, _LARGEST_GAP * estimate) if self.untuned else gap

    def _learner(
        self,
        p: ArrayTree,
        here: Point,
        scale: jax.Array,
        grad_norm: jax.Array,
        prev_step: ArrayTree,
    ) -> optax.GradientTransformation:
        """The learner of the pair (P, β)."""
        if not self.untuned:
            first = self.learner or _rates.adagrad(self.learning_rate)
            return _online.pair(first, _rates.adagrad(self.momentum_learning_rate))
        ratio = 0.0 if prev_step is None else _tree.divide(_tree.norm(prev_step), scale * grad_norm)
        unit = 1 / (1 + ratio**2)  # The share of the step that P, and not momentum, made.
        # These two have no dimension, so their gradients have that of a curvature.
        if self.surrogate in (_surrogates.ratio, _surrogates.gradient_norm):
            unit *= scale
        if self.custom is None:
            rates = jax.tree.map(lambda size: jnp.maximum(size, scale), self.form.magnitude(p))
            first = _rates.adagrad(rates, unit)
        else:
            first = _custom.learner(self.custom, here.params, here.grad, scale, unit)
        return _online.pair(first, _rates.adagrad(self.momentum_learning_rate, unit / scale))
