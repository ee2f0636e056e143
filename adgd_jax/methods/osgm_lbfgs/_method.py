"""L-BFGS from a diagonal that is learned online, at one evaluation a step.

Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989; Gao, Chu,
Ye and Udell, "Gradient methods with online scaling", 2024.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import (
    _diagonal,
    _one_trial,
    _online,
    _oracle,
    _rates,
    _steps,
    _transformation,
)
from adgd_jax.methods.osgm_lbfgs import _active_set, _memory
from adgd_jax.methods.osgm_lbfgs._memory import Memory
from adgd_jax.prox import _operator, _separable
from adgd_jax.prox._operator import Operator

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


def osgm_lbfgs(
    memory_size: int = 30,
    init_step_size: Numeric | None = None,
    *,
    learning_rate: Numeric | None = None,
    learner: optax.GradientTransformation | None = None,
    prox: Operator | None = None,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS that learns the scale of each parameter, and needs no line search.

    A step tries x⁺ = x − tHg, where H is the L-BFGS update of γD by the newest pairs
    s = x⁺ − x and y = g⁺ − g. It moves there if f has fallen enough, and else stays.

    - D is a diagonal. An online learner moves log D along the gradient of the surrogate
      log⟨s, D⁻¹s⟩ + log⟨y, Dy⟩, and D is used only as far as it stands out from the noise.
    - t is 1, but shorter after a rejected trial, by interpolation, and 10 times longer after one
      that met no positive curvature. A rejected trial gives a pair too.
    - Where the two newest pairs fit one quadratic, the second is made conjugate to the first, which
      has the effect of an exact line search, and γ is the step of conjugate gradients. Elsewhere γ
      is a running mean of the usual ⟨s, y⟩/⟨y, Dy⟩, times 0.7 if n exceeds 2 · memory.

    These three are its departures from Liu and Nocedal (1989); the first follows Gao et al. (2024).
    It is meant for smooth losses, convex or not, with full-batch gradients. The loss never rises
    beyond rounding, every direction is one of descent, and each rejected trial in a row is at most
    0.8 times as long as the one before. A step costs one value and gradient and five products with
    a ``memory_size`` × n matrix. The state is 2 · ``memory_size`` + 6 copies of the parameters.

    With ``prox``, −Hg gives way to the minimiser of the same quadratic model over the box in which
    f + h is smooth. That costs O(``memory_size``² · n) a step, and no evaluation.

    Args:
        memory_size: The number of pairs to keep. It is a shape, so it cannot be traced. With n
            unknowns, at most max(2n, 8) pairs are used.
        init_step_size: The first γ. By default the first trial has length 1.
        learning_rate: AdaGrad's rate for log D, 1 by default. It has no unit; 0 keeps D = I.
        learner: Any optax transformation, in place of AdaGrad.
        prox: A separable operator: `prox.box`, `prox.nonnegative`, `prox.l1` or `prox.elastic_net`.
            ``value``, ``value_fn`` and the gradients stay those of the smooth loss. A ``prox=``
            passed to ``update``, as `minimize` passes its own, takes its place.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, optax, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1e-3, 1.0, 1e3]) * (x - 3.0) ** 2)
        >>> optimizer, x = adgd_jax.osgm_lbfgs(), jnp.zeros(3)
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = optimizer.update(grad, state, x, value=value, value_fn=loss)
        ...     return optax.apply_updates(x, updates), state
        >>> state = optimizer.init(x)
        >>> for _ in range(30):
        ...     x, state = step(x, state)
        >>> print(x.round(2))
        [3. 3. 3.]
    """
    if not _checks.is_traced(memory_size):
        _slots(memory_size)
    _checks.in_range("init_step_size", init_step_size)
    _checks.in_range("learning_rate", learning_rate, ends="[)")
    if learner is not None and learning_rate is not None:
        raise ValueError("learning_rate is the default learner's: give it or a learner, not both.")
    if prox is not None:
        _operator.check_operator(prox)
        _check_separable(prox, None)

    def learner_for(params: ArrayTree) -> optax.GradientTransformation:
        rate = 1.0 if learning_rate is None else learning_rate
        return learner or _rates.adagrad(rate, _tree.scalar_dtype(params))

    def init(params: ArrayTree) -> OSGMLBFGSState:
        return OSGMLBFGSState(
            **_oracle.empty_cache("osgm_lbfgs", params),
            memory=_memory.empty(params, _slots(memory_size)),
            log_diagonal=_diagonal.zeros(params),
            learner_state=learner_for(params).init(_diagonal.zeros(params)),
            preconditioner=jax.tree.map(jnp.ones_like, _diagonal.zeros(params)),
            scale=_tree.scalar_zero(params),
            mean_scale=_tree.scalar_zero(params),
            step_size=_tree.scalar_zero(params),
            next_step_size=_tree.scalar_zero(params) + 1,
            max_decrease=_tree.scalar_zero(params),
        )

    def begin(oracle: _oracle.Oracle) -> tuple[ArrayTree, ArrayTree, Numeric]:
        """The first log D, D and γ."""
        here = oracle.here
        log_diagonal = _diagonal.zeros(here.params)
        if init_step_size is not None:
            return log_diagonal, jax.tree.map(jnp.ones_like, log_diagonal), init_step_size
        if learner is None:
            guess = _diagonal.from_units(here.params, here.grad)
            log_diagonal = _tree.where(learning_rate != 0, guess, log_diagonal)
        diagonal = _diagonal.trusted(log_diagonal)
        return log_diagonal, diagonal, _one_trial.first_scale(oracle, diagonal)

    def update(
        updates: ArrayTree,
        state: OSGMLBFGSState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, OSGMLBFGSState]:
        oracle = _oracle.make_oracle("osgm_lbfgs", updates, params, extra_args)
        operator = extra_args.get("prox") or prox
        if operator is not None:
            _check_separable(operator, params)
            oracle = oracle.with_terms(_separable.terms(operator, params))
        old = state.log_diagonal, state.preconditioner, state.scale
        first = (state.count == 0) & oracle.usable
        new = jax.lax.cond(first, lambda: _tree.cast_like(begin(oracle), old), lambda: old)
        state = state._replace(log_diagonal=new[0], preconditioner=new[1], scale=new[2])
        return _step(oracle, updates, state, learner_for(params))

    return _transformation.make(
        init, update, prox=prox, packable=learner is None, compact=_compact, expand=_expand
    )


def _compact(state: OSGMLBFGSState, _: ArrayTree) -> OSGMLBFGSState:
    return state._replace(memory=_memory.resize(state.memory, _memory.useful_size(state.memory)))


def _expand(state: OSGMLBFGSState, like: OSGMLBFGSState) -> OSGMLBFGSState:
    return state._replace(memory=_memory.resize(state.memory, like.memory.coupling.shape[0]))


def _check_separable(prox: Operator, params: ArrayTree) -> None:
    if not _separable.is_separable(prox, params):
        raise ValueError(
            "osgm_lbfgs cannot honour prox unless it is box, nonnegative, l1 or elastic_net, on "
            "real parameters. For any other, use adgd_jax.adproxgd_accel(prox)."
        )


def _slots(memory_size: Any) -> int:
    """``memory_size`` as a Python integer."""
    if _checks.is_traced(memory_size):
        raise TypeError(
            "memory_size sets the shape of the state, so it cannot be traced or swept. With "
            "optax.inject_hyperparams, pass static_args='memory_size'."
        )
    size = memory_size.item() if getattr(memory_size, "shape", None) == () else memory_size
    if isinstance(size, bool) or not isinstance(size, numbers.Integral):
        raise TypeError(f"memory_size must be an integer, got {memory_size!r}.")
    _checks.in_range("memory_size", size, 1, ends="[)")
    return int(size)


def _step(
    oracle: _oracle.Oracle,
    direction: ArrayTree,
    state: OSGMLBFGSState,
    learner: optax.GradientTransformation,
) -> tuple[ArrayTree, OSGMLBFGSState]:
    """Makes one trial, and learns from it."""
    memory = _memory.flush(state.memory)
    trial = _one_trial.attempt(oracle, state, *_directions(oracle, direction, state, memory))
    verdict, s, y, step = trial.verdict, trial.s, trial.y, trial.step
    overlap, mirrored = _tree.vdots((s, memory.prev_grad_change), (memory.prev_step, y))
    weights = _tree.in_one_kernel(_conjugation(verdict, trial.curvature, overlap, mirrored))

    def combined(weight: jax.Array, new: ArrayTree, old: ArrayTree) -> ArrayTree:
        new = jax.tree.map(lambda x: jnp.where(verdict.informative, x, 0), new)
        return _tree.cast_like(_tree.add_scaled(_tree.scale(weight, new), -weights.old, old), old)

    # D learns from the step that was meant: a coordinate that rounding held still would otherwise
    # seem infinitely stiff, and never move again.
    meant = _tree.apply(lambda made, meant: jnp.where(made == 0, meant, made), s, step)
    s, meant = (combined(weights.step, z, memory.prev_step) for z in (s, meant))
    y = combined(weights.grad_change, y, memory.prev_grad_change)
    memory = _memory.push(memory, s, y, verdict.informative)
    if oracle.face is not None:  # An entry that was held at a bound shows nothing of its scale.
        s, meant, y = (
            _tree.apply(lambda x, d: jnp.where(d == 0, 0, x), z, step) for z in (s, meant, y)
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
