"""The state of `osgm_lbfgs`, and a step in two halves: `ask` for a trial, and `tell` its outcome.

Neither half sees the loss. Both are written for vectors, and run in JAX or in NumPy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from chex import ArrayTree, Numeric

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods._shared import _diagonal, _one_trial, _points, _steps
from adgd_jax.methods._shared._one_trial import Proposal
from adgd_jax.methods._shared._points import Point
from adgd_jax.methods.osgm_lbfgs import _active_set, _memory
from adgd_jax.methods.osgm_lbfgs._memory import Memory
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms

# ``learn(surrogate, its gradient, log D, learner's state, informative)`` gives log D and the state.
Learn = Callable[[Scalar, Vec, Vec, optax.OptState, Scalar], tuple[Vec, optax.OptState]]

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


def map_vectors(function: Callable[[Any], Any], state: OSGMLBFGSState) -> OSGMLBFGSState:
    """``state`` with ``function`` applied to each of its own vectors and rows."""
    memory = state.memory
    steps, changes, step, change = map(function, (*memory[:2], *memory[3:5]))
    return state._replace(
        grad=function(state.grad),
        memory=Memory(steps, changes, memory.coupling, step, change, memory.slot),
        log_diagonal=function(state.log_diagonal),
        preconditioner=function(state.preconditioner),
    )


def empty(x: Vec, slots: int, learner_state: optax.OptState) -> OSGMLBFGSState:
    """The state before the first step."""
    xp = namespace(x)
    counts = (xp.asarray(0, "int32") for _ in range(3))
    # An infinite value tells optax.value_and_grad_from_state that nothing is cached.
    value, *scalars = (xp.asarray(c, xp.scalar_dtype(x)) for c in (math.inf, 0, 0, 0, 1, 0))
    return OSGMLBFGSState(
        next(counts),
        value,
        xp.zeros_like(x),
        next(counts),
        next(counts),
        _memory.empty(x, slots),
        _diagonal.zeros(x),
        learner_state,
        _diagonal.zeros(x) + 1,
        *scalars,
    )


def begin(
    state: OSGMLBFGSState,
    here: Point,
    terms: Terms | None,
    init_step_size: Numeric | None,
    guesses_units: Any,
) -> OSGMLBFGSState:
    """The state with the first log D, D and γ."""
    xp = namespace(here.params)
    if init_step_size is not None:
        return state._replace(scale=xp.asarray(init_step_size, state.scale.dtype))
    guess = _diagonal.from_units(here.params, here.grad)
    log_diagonal = xp.select(guesses_units, guess, state.log_diagonal)
    diagonal = _diagonal.trusted(log_diagonal)
    if terms is not None:
        here = here._replace(grad=_separable.face(terms, here.params, here.grad).residual)
    scale = xp.like(_one_trial.first_scale(here, diagonal), state.scale)
    return state._replace(log_diagonal=log_diagonal, preconditioner=diagonal, scale=scale)


def ask(
    state: OSGMLBFGSState, here: Point, gradient: Vec, terms: Terms | None
) -> tuple[OSGMLBFGSState, Proposal, Vec]:
    """The state, the next trial, and the point that it leads to.

    ``gradient`` is what to descend along: that of ``here``, after any earlier links of a chain.
    """
    xp, x = namespace(here.params), here.params
    state = state._replace(memory=_memory.flush(state.memory))
    diagonal = xp.like(state.scale * state.preconditioner, state.preconditioner)
    if terms is None:
        direction = _memory.precondition(state.memory, diagonal, -xp.widen(gradient))
        proposal = _one_trial.propose(here.grad, state, direction, -diagonal * here.grad)
        return state, proposal, xp.move(x, proposal.step)

    face = _separable.face(terms, x, here.grad)
    slope, gradient = (
        xp.like(_points.on_face(here._replace(grad=g), terms, face).grad, diagonal)
        for g in (here.grad, gradient)
    )
    # The trial is td, so d is confined to the face divided by t.
    t = _one_trial.longest_step_size(state)
    lower, upper = (xp.like(_room(edge - x, t), diagonal) for edge in face[:2])
    model = _active_set.Model(state.memory, diagonal, gradient, lower, upper)
    direction = _active_set.direction(model, face.active)
    proposal = _one_trial.propose(slope, state, direction, model.clip(-diagonal * slope))
    return state, proposal, _steps.move_within(x, xp.move(x, proposal.step), *face[:2])


def _room(distance: Vec, t: Scalar) -> Vec:
    """distance/t, with a finite derivative where there is no bound."""
    xp = namespace(distance)
    bounded = xp.isfinite(distance)
    return xp.where(bounded, xp.where(bounded, distance, 0) * (1 / t), distance)


def tell(
    state: OSGMLBFGSState,
    proposal: Proposal,
    here: Point,
    there: Point,
    terms: Terms | None,
    learn: Learn,
    eps: float,
    usable: Scalar = np.True_,
) -> tuple[OSGMLBFGSState, Scalar]:
    """What the memory, D and γ learn from a trial, and whether to move there."""
    xp = namespace(here.params)
    if terms is not None and terms.l1 is not None:
        face = _separable.face(terms, here.params, here.grad)
        here, there = (_points.on_face(point, terms, face) for point in (here, there))
    trial = _one_trial.judge(proposal, here, there, usable, eps)
    verdict, held = trial.verdict, None if terms is None else proposal.step == 0
    is_projected = held is not None and _active_set.is_projected(held)
    if is_projected:
        trial = trial._replace(y=xp.where(held, 0, trial.y))
    memory, weights = _remember(state.memory, trial)

    # D learns from the step that was meant: a coordinate that rounding held still would otherwise
    # seem infinitely stiff, and never move again. One held at a bound shows nothing of its scale.
    s, y = memory.prev_step, memory.prev_grad_change
    meant = s + xp.where(trial.s == 0, weights.step * proposal.step, 0)
    shows = verdict.informative if held is None else verdict.informative & ~held
    s, meant, y = (xp.like(xp.where(shows, z, 0), s) for z in (s, meant, y))
    misfit, gradient = _diagonal.misfit(state.log_diagonal, meant, y)
    if is_projected:
        gradient = _diagonal.without_slight(gradient)
    log_diagonal, learned = learn(
        misfit, gradient, state.log_diagonal, state.learner_state, verdict.informative
    )
    diagonal = _diagonal.trusted(log_diagonal)
    norms = _diagonal.squared_norms(diagonal, s, y)
    scale, mean_scale = _next_scale(state, verdict, weights.old != 0, *norms)
    state = state._replace(
        memory=memory,
        log_diagonal=log_diagonal,
        learner_state=learned,
        preconditioner=diagonal,
        scale=scale,
        mean_scale=mean_scale,
        step_size=proposal.step_size,
        next_step_size=verdict.next_step_size,
        max_decrease=verdict.max_decrease,
    )
    return state, verdict.accept


def adagrad(
    rate: Numeric, value: Scalar, gradient: Vec, log_diagonal: Vec, state: Any, informative: Scalar
) -> Any:
    """The default learner, as a `Learn` once its rate is bound: AdaGrad from a zero accumulator."""
    del value, informative  # The gradient is zero where the trial was not informative.
    xp = namespace(gradient)
    squares = state.sum_of_squares + gradient * gradient
    # Just enough to keep the derivative of 1/√0 finite. Outside the root it changes no digit, but
    # keeps XLA from taking a reciprocal root, which it does not vectorise in float64.
    floor = xp.tinies(gradient) ** 0.6
    moved = log_diagonal - rate * gradient / (xp.sqrt(xp.maximum(squares, floor)) + floor)
    return xp.like(moved, log_diagonal), optax.ScaleByRssState(squares)


class _Weights(NamedTuple):
    """The pair to store is (step · s − old · s′, grad_change · y − old · y′)."""

    step: Scalar
    grad_change: Scalar
    old: Scalar


def _remember(memory: Memory, trial: _one_trial.Trial) -> tuple[Memory, _Weights]:
    """The memory after a trial, and the weights of its pair."""
    xp, verdict = namespace(trial.s), trial.verdict
    # This is computed for every trial. The zeros keep its derivative finite where it is not used.
    s, y = (xp.where(verdict.informative, z, 0) for z in trial[:2])
    overlap, mirrored = xp.dots((s, memory.prev_grad_change), (memory.prev_step, y))
    weights = xp.fused(_conjugation(verdict, trial.curvature, overlap, mirrored))
    s = xp.like(weights.step * s - weights.old * memory.prev_step, memory.prev_step)
    y = xp.like(weights.grad_change * y - weights.old * memory.prev_grad_change, s)
    memory = _memory.push(memory, s, y, verdict.informative)
    return xp.when(verdict.restart, _memory.forget, memory), weights


def _conjugation(
    verdict: _one_trial.Verdict, curvature: Scalar, overlap: Scalar, mirrored: Scalar
) -> _Weights:
    """Scales (s, y) to ⟨s, y⟩ = 1, conjugate to the last pair (s′, y′) if both fit a quadratic.

    On a quadratic the ``overlap`` ⟨s, y′⟩ equals the ``mirrored`` ⟨s′, y⟩, and taking that multiple
    of (s′, y′) from (s, y) gives the pair that an exact search along s′ would have led to. Each
    BFGS update then leaves the secant equations of the earlier pairs intact.
    """
    xp, damping = namespace(curvature), verdict.damping
    curvature = xp.where(verdict.informative, damping * curvature, 1)
    mirrored = damping * mirrored
    left = curvature - overlap * mirrored
    symmetric = (overlap - mirrored) ** 2 < _ASYMMETRY**2 * left
    quadratic = symmetric & (left > _NOVELTY * curvature) & (left < curvature)
    unit = 1 / xp.sqrt(xp.where(quadratic, left, curvature))
    return _Weights(unit, unit * damping, unit * xp.where(quadratic, overlap, 0))


def _next_scale(
    state: OSGMLBFGSState,
    verdict: _one_trial.Verdict,
    quadratic: Scalar,
    long: Scalar,
    inverse_short: Scalar,
) -> tuple[Scalar, Scalar]:
    """γ and its running mean, from the newest pair's two Barzilai-Borwein steps under D.

    On a quadratic, γ times the best t along the last trial is the step of conjugate gradients,
    which lies between the two.
    """
    # In extreme units γ itself is out of range. The nearest number serves, since pairs correct it.
    xp, info = namespace(long), np.finfo(state.scale.dtype)
    short, known = xp.clip(1 / inverse_short, 4 * info.tiny, info.max), state.mean_scale > 0
    mean = xp.where(known, state.mean_scale, short) ** (1 - _SMOOTHING) * short**_SMOOTHING
    conjugate = xp.maximum(xp.minimum(verdict.best_step_size * state.scale, long), short)
    unknowns = xp.size(state.grad)
    spanned = unknowns <= 2 * _memory.useful_size(unknowns, len(state.memory.coupling))
    scale = xp.where(quadratic, conjugate, mean if spanned else _CAUTION * mean)
    # Without a pair, γ changes only to get past rounding.
    guessed = xp.where(verdict.restart & known, state.mean_scale, verdict.rescale * state.scale)
    scale, mean = xp.select(verdict.informative, (scale, mean), (guessed, state.mean_scale))
    return xp.fused((_steps.positive(scale, state.scale), _steps.positive(mean, state.mean_scale)))
