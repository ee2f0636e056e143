"""The state of `osgm_lbfgs`, and one step: a trial, and what the memory, D and γ learn from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.methods._shared import _diagonal, _one_trial, _online, _oracle, _steps
from adgd_jax.methods.osgm_lbfgs import _active_set, _memory
from adgd_jax.methods.osgm_lbfgs._memory import Memory

# Two pairs fit one quadratic if their asymmetry is below this. The second must also keep the
# following share of its ⟨s, y⟩ once it is made conjugate to the first.
_ASYMMETRY, _NOVELTY = 0.2, 1e-4
# The weight of the newest pair in the running mean of the scale.
_SMOOTHING = 0.3
# The share of that mean that γ is when the pairs fit no quadratic. γ multiplies their errors, and
# at 1 the iterates drift along the flat directions of models with symmetries, such as UVᵀ. It
# is not needed where the stored s and y are enough to span the space.
_CAUTION = 0.7


class OSGMLBFGSState(NamedTuple):
    """The state of `osgm_lbfgs`.

    Attributes:
        count: The number of steps from a finite point, accepted or not.
        value: The loss at the new params; infinite before the first step.
        grad: Its gradient there.
        value_evals: The evaluations of the loss that the method has made.
        grad_evals: The evaluations of its gradient.
        memory: The curvature pairs.
        log_diagonal: log D, as the learner has it.
        learner_state: The state of that learner.
        preconditioner: D, as far as it is trusted.
        scale: γ, for the next step.
        mean_scale: A running geometric mean of ⟨s, y⟩/⟨y, Dy⟩; zero before the first pair.
        step_size: t, as last tried.
        next_step_size: The t to try next; but after a rejected trial, a bound on the next one's
            length.
        max_decrease: After a rejected trial, a bound on the next one's predicted decrease; else 0.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: ArrayTree
    value_evals: jax.Array
    grad_evals: jax.Array
    memory: Memory
    log_diagonal: ArrayTree
    learner_state: optax.OptState
    preconditioner: ArrayTree
    scale: jax.Array
    mean_scale: jax.Array
    step_size: jax.Array
    next_step_size: jax.Array
    max_decrease: jax.Array


def step(
    oracle: _oracle.Oracle,
    direction: ArrayTree,
    state: OSGMLBFGSState,
    learner: optax.GradientTransformation,
) -> tuple[ArrayTree, OSGMLBFGSState]:
    """Makes one trial, and learns from it."""
    memory = _memory.flush(state.memory)
    trial = _one_trial.attempt(oracle, state, *_directions(oracle, direction, state, memory))
    verdict, s, y = trial.verdict, trial.s, trial.y
    overlap, mirrored = _tree.vdots((s, memory.prev_grad_change), (memory.prev_step, y))
    weights = _tree.in_one_kernel(_conjugation(verdict, trial.curvature, overlap, mirrored))

    def combined(weight: jax.Array, new: ArrayTree, old: ArrayTree) -> ArrayTree:
        new = jax.tree.map(lambda x: jnp.where(verdict.informative, x, 0), new)
        return _tree.cast_like(_tree.add_scaled(_tree.scale(weight, new), -weights.old, old), old)

    # D learns from the step that was meant: a coordinate that rounding held still would otherwise
    # seem infinitely stiff, and never move again.
    meant = _tree.apply(lambda made, meant: jnp.where(made == 0, meant, made), s, trial.step)
    s, meant = (combined(weights.step, z, memory.prev_step) for z in (s, meant))
    y = combined(weights.grad_change, y, memory.prev_grad_change)
    memory = _memory.push(memory, s, y, verdict.informative)
    if oracle.face is not None:  # An entry that was held at a bound shows nothing of its scale.
        s, meant, y = (
            _tree.apply(lambda x, d: jnp.where(d == 0, 0, x), z, trial.step) for z in (s, meant, y)
        )
    log_diagonal, learner_state = _online.learn(
        lambda u: _diagonal.misfit(u, meant, y),
        state.log_diagonal,
        learner,
        state.learner_state,
        informative=verdict.informative,
    )
    diagonal = _diagonal.trusted(log_diagonal)
    norms = _diagonal.squared_norms(diagonal, s, y)
    scale, mean_scale = _next_scale(state, verdict, weights.old != 0, *norms)
    state = state._replace(
        memory=_memory.forget(memory, verdict.restart),
        log_diagonal=log_diagonal,
        learner_state=learner_state,
        preconditioner=diagonal,
    )
    return _oracle.finish(
        oracle,
        oracle.choose(verdict.accept, trial.point),
        state,
        1,
        scale=scale,
        mean_scale=mean_scale,
        step_size=trial.step_size,
        next_step_size=verdict.next_step_size,
        max_decrease=verdict.max_decrease,
    )


def _directions(
    oracle: _oracle.Oracle, gradient: ArrayTree, state: OSGMLBFGSState, memory: Memory
) -> tuple[ArrayTree, ArrayTree]:
    """The quasi-Newton direction, and the scaled negative gradient to fall back on."""
    diagonal = _tree.cast_like(_tree.scale(state.scale, state.preconditioner), state.preconditioner)
    here, face = oracle.here, oracle.face
    fallback = _tree.apply(lambda h, g: -h * g, diagonal, oracle.smooth(here).grad)
    if face is None:
        return _memory.precondition(memory, diagonal, _tree.scale(-1, gradient)), fallback
    # The trial is td, so d is confined to the face divided by t.
    t = _one_trial.longest_step_size(state)
    lower, upper = (
        _tree.apply(lambda edge, x: _room(edge - x, t), corner, here.params) for corner in face[:2]
    )
    gradient = _tree.cast_like(oracle.smooth(here._replace(grad=gradient)).grad, lower)
    model = _active_set.Model(memory, diagonal, gradient, lower, upper)
    return _active_set.direction(model, face.active), model.clip(fallback)


def _room(distance: jax.Array, t: jax.Array) -> jax.Array:
    """distance/t, with a finite derivative where there is no bound."""
    bounded = jnp.isfinite(distance)
    return jnp.where(bounded, jnp.where(bounded, distance, 0) / t.astype(distance.dtype), distance)


class _Weights(NamedTuple):
    """The pair to store is (step · s − old · s′, grad_change · y − old · y′)."""

    step: jax.Array
    grad_change: jax.Array
    old: jax.Array


def _conjugation(
    verdict: _one_trial.Verdict, curvature: jax.Array, overlap: jax.Array, mirrored: jax.Array
) -> _Weights:
    """Scales (s, y) to ⟨s, y⟩ = 1, conjugate to the last pair (s′, y′) if both fit a quadratic.

    On a quadratic the ``overlap`` ⟨s, y′⟩ equals the ``mirrored`` ⟨s′, y⟩, and taking that multiple
    of (s′, y′) from (s, y) gives the pair that an exact search along s′ would have led to. Each
    BFGS update then leaves the secant equations of the earlier pairs intact.
    """
    damping = verdict.damping
    curvature = jnp.where(verdict.informative, damping * curvature, 1)
    overlap = jnp.where(verdict.informative, overlap, 0)
    mirrored = damping * jnp.where(verdict.informative, mirrored, 0)
    left = curvature - overlap * mirrored
    symmetric = (overlap - mirrored) ** 2 < _ASYMMETRY**2 * left
    quadratic = symmetric & (left > _NOVELTY * curvature) & (left < curvature)
    unit = jax.lax.rsqrt(jnp.where(quadratic, left, curvature))
    return _Weights(unit, unit * damping, unit * jnp.where(quadratic, overlap, 0))


def _next_scale(
    state: OSGMLBFGSState,
    verdict: _one_trial.Verdict,
    quadratic: jax.Array,
    long: jax.Array,
    inverse_short: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """γ and its running mean, from the newest pair's two Barzilai-Borwein steps under D.

    On a quadratic, γ times the best t along the last trial is the step of conjugate gradients,
    which lies between the two. Without a pair, γ changes only to get past rounding.
    """
    # In extreme units γ itself is out of range. The nearest number serves, since pairs correct it.
    info = jnp.finfo(state.scale.dtype)
    short, known = jnp.clip(1 / inverse_short, 4 * info.tiny, info.max), state.mean_scale > 0
    weight = jnp.where(known, _SMOOTHING, 1)
    mean = jnp.where(known, state.mean_scale, 1) ** (1 - weight) * short**weight
    conjugate = jnp.maximum(jnp.minimum(verdict.best_step_size * state.scale, long), short)
    spanned = optax.tree.size(state.grad) <= 2 * _memory.useful_size(state.memory)
    learned = jnp.where(quadratic, conjugate, mean if spanned else _CAUTION * mean)
    guessed = jnp.where(verdict.restart & known, state.mean_scale, verdict.rescale * state.scale)
    scale = _steps.positive(jnp.where(verdict.informative, learned, guessed), state.scale)
    mean = _steps.positive(jnp.where(verdict.informative, mean, 0), state.mean_scale)
    return _tree.in_one_kernel((scale, mean))
