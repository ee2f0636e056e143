"""Online scaled gradient methods: gradient descent that learns its preconditioner as it goes.

Gao, Chu, Ye and Udell, "Gradient methods with online scaling", 2024; Chu, Gao, Ye and Udell,
"Provable and practical online learning rate adaptation with hypergradient descent", 2025.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _checks, _tree
from adgd_jax._tree import Scalar, Tree
from adgd_jax.methods import _online, _oracle, _osgm_rates, _preconditioners, _steps, _surrogates
from adgd_jax.methods._surrogates import Trial

_FIRST_MOMENTUM, _LARGEST_MOMENTUM = 0.95, 0.9995
# What is left of P and λ after a trial too wild to learn from.
_RETREAT = 0.25
# With a measured rate, f(x) − z counts for at most this many times λ‖g‖².
_LARGEST_GAP = 10.0


class MomentumState(NamedTuple):
    """The learned momentum β, the state of its learner, and the previous params."""

    momentum: jax.Array
    momentum_learner_state: optax.OptState
    prev_params: Tree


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
    grad: Tree
    value_evals: jax.Array
    grad_evals: jax.Array
    preconditioner: Tree
    learner_state: optax.OptState
    step_size: jax.Array | None
    scale: jax.Array
    calibrated: jax.Array
    lower_bound: jax.Array
    heavy_ball: MomentumState | None


def osgm(
    surrogate: str | Callable[[Trial], jax.Array] = "hypergradient",
    preconditioner: str = "diagonal",
    *,
    learning_rate: Scalar | None = None,
    learner: optax.GradientTransformation | None = None,
    monotone: bool = True,
    momentum: bool = False,
    lower_bound: Scalar | None = None,
    init_preconditioner: Tree = 0.0,
    project: Callable[[Tree], Tree] | None = None,
    momentum_learning_rate: Scalar = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with a preconditioner P that an online learner improves at every step.

    A step forms x⁺ = x − Pg, accepts it or stays, and moves P along the gradient of a surrogate::

        "ratio"          (f(x⁺) − z)/(f(x) − z)    accepted if f(x⁺) < f(x)
        "gradient_norm"  ‖∇f(x⁺)‖/‖g‖              accepted if ‖∇f(x⁺)‖ < ‖g‖
        "hypergradient"  (f(x⁺) − f(x))/‖g‖²       accepted if f(x⁺) < f(x)

    On a smooth, strongly convex function it does as well in the long run as the best fixed P (Gao
    et al., 2024). It needs full-batch gradients. A step costs one value and gradient, and
    ``"gradient_norm"`` a Hessian-vector product more. The state is the gradient and two copies of
    P; momentum adds one of the parameters.

    With a ``learning_rate`` or a ``learner`` it follows the papers, except that a decrease which
    rounding hides is read from the gradients, and a non-finite trial divides P by 4. With neither,
    it needs no tuning and departs further. The first trial probes the curvature L. AdaGrad's rate
    for each entry of P is the larger of that entry's size and a running λ ≈ 1/(4L). Hypergradients
    are made dimensionless with λ, clipped, and damped where momentum and not Pg made the step. A
    loose z cannot switch the learning off, and where ‖∇f‖ is flat the hypergradient stands in.

    Args:
        surrogate: One of the names above, or a function of the trial. That has ``params``,
            ``value``, ``grad`` and ``change(unit)``, which depend on P; and ``start`` (with
            ``params``, ``value`` and ``grad``), ``grad_norm`` and ``gap``, which do not.
        preconditioner: ``"scalar"``, ``"diagonal"``, or ``"full"`` for up to 4,096 parameters.
        learning_rate: AdaGrad's rate for P, of the order of 1/L. By default it is measured.
        learner: Any optax transformation, in place of AdaGrad.
        monotone: Whether to reject a trial that is no better. A non-finite one always is.
        momentum: Whether to add β(x − x_prev) to the trial and learn β too, from 0.95 and within
            [0, 0.9995] (Chu et al., 2025). The diagonal of P is then kept non-negative.
        lower_bound: z, for the ratio: f* or a guess at it. If f(x) falls below it,
            z ← f(x) − min{5(z − f(x)), 1}. Without one, f(x) − z is taken to be λ‖g‖².
        init_preconditioner: The first P: a multiple of the identity, or a whole P.
        project: Applied to P after each of the learner's steps, such as one of
            ``optax.projections``.
        momentum_learning_rate: AdaGrad's rate for β.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> loss = lambda x: jnp.sum(jnp.array([1e-3, 1e3]) * (x - 3.0) ** 2)
        >>> result = adgd_jax.minimize(loss, jnp.zeros(2), adgd_jax.osgm(), tol=1e-6)
        >>> print(result.params.round(2))
        [3. 3.]
    """
    if not callable(surrogate):
        _checks.one_of("surrogate", surrogate, _surrogates.SURROGATES)
    _checks.one_of("preconditioner", preconditioner, _preconditioners.FORMS)
    _checks.in_range("learning_rate", learning_rate, ends="[)")
    _checks.in_range("momentum_learning_rate", momentum_learning_rate, ends="[)")
    _checks.in_range("lower_bound", lower_bound, -jnp.inf)
    _checks.flags(monotone=monotone, momentum=momentum)
    if not _checks.is_traced(init_preconditioner):
        _checks.all_finite("init_preconditioner", init_preconditioner)
    if learner is not None and learning_rate is not None:
        raise ValueError("learning_rate is the default learner's: give it or a learner, not both.")
    form = _preconditioners.FORMS[preconditioner]
    loss = surrogate if callable(surrogate) else _surrogates.SURROGATES[surrogate]
    rule = _Rule(
        loss, form, learning_rate, learner, monotone, lower_bound, project, momentum_learning_rate
    )

    def init(params: Tree) -> OSGMState:
        cache = _oracle.empty_cache("osgm", params)
        first, dtype = form.init(params, init_preconditioner), _tree.scalar_dtype(params)
        adagrad, heavy_ball = _osgm_rates.adagrad(1.0, dtype), None
        if momentum:
            beta = jnp.full((), _FIRST_MOMENTUM, dtype)
            heavy_ball = MomentumState(beta, adagrad.init(beta), _tree.zeros_like(params))
        return OSGMState(
            **cache,
            preconditioner=first,
            learner_state=(learner or adagrad).init(first),
            step_size=_tree.scalar_zero(params) if preconditioner == "scalar" else None,
            scale=_tree.scalar_zero(params),
            calibrated=jnp.zeros((), bool),
            lower_bound=_tree.scalar_zero(params),
            heavy_ball=heavy_ball,
        )

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, OSGMState]:
        return rule.step(_oracle.consult("osgm", updates, params, extra_args), updates, state)

    return optax.GradientTransformationExtraArgs(init, update)


def learned_preconditioner(state: optax.OptState) -> Tree:
    """The preconditioner that `osgm` has learned.

    Args:
        state: The optimiser's state, or any state that contains it, such as ``result.state``.

    Returns:
        A scalar; a diagonal, as a tree like the params; or a matrix over their flattened leaves.
    """
    found = optax.tree.get_all_with_path(state, "preconditioner")
    if not found:
        raise ValueError("This state holds no learned preconditioner: it is not that of osgm.")
    return found[0][1]


@dataclasses.dataclass(frozen=True)
class _Rule:
    """One step of OSGM."""

    surrogate: Callable[[Trial], jax.Array]
    form: _preconditioners.Form
    learning_rate: Scalar | None
    learner: optax.GradientTransformation | None
    monotone: bool
    lower_bound: Scalar | None
    project: Callable[[Tree], Tree] | None
    momentum_learning_rate: Scalar

    @property
    def untuned(self) -> bool:
        return self.learning_rate is None and self.learner is None

    def step(self, oracle: _oracle.Oracle, direction: Tree, state: OSGMState) -> tuple[Tree, Any]:
        here, ball = oracle.here, state.heavy_ball
        grad_norm = _tree.norm(here.grad)
        probe = _steps.probe_step_size(
            _tree.norm(here.params), grad_norm, _tree.epsilon(here.params)
        )
        scale = jnp.where(state.count == 0, probe, state.scale)
        drift = None
        if ball is not None:
            previous = _tree.where(state.count == 0, here.params, ball.prev_params)
            drift = _tree.subtract(here.params, previous)

        def displacement(p: Tree, beta: jax.Array | None) -> Tree:
            step = _tree.scale(-1.0, self.form.apply(p, direction))
            return step if beta is None else _tree.add_scaled(step, beta, drift)

        learned = state.preconditioner, None if ball is None else ball.momentum
        step = displacement(*learned)
        probing = ~state.calibrated & self.untuned
        trial = oracle.step(_tree.add_scaled(step, -jnp.where(probing, scale, 0), direction))
        change, new_grad_norm = oracle.change(here, trial), _tree.norm(trial.grad)
        finite = change < jnp.inf
        tame = finite & jnp.isfinite(_tree.divide(new_grad_norm, grad_norm) ** 2)

        s_norm, y_norm = (_tree.distance(trial[i], here[i]) for i in (0, 2))
        measured = _osgm_rates.next_scale(scale, state.calibrated, s_norm, y_norm)
        scale = jnp.where(tame, jnp.where(grad_norm > 0, measured, scale), _RETREAT * scale)
        calibrated = state.calibrated | (tame & (y_norm > 0))
        lower_bound, gap = self._gap(oracle, state, scale * grad_norm * grad_norm)

        by_norm = self.surrogate is _surrogates.gradient_norm
        flat = self.untuned & (jnp.abs(new_grad_norm - grad_norm) <= oracle.eps * grad_norm)
        better = jnp.where(by_norm & ~flat, new_grad_norm < grad_norm, change < 0)
        seen = []

        def surrogate(learned: tuple[Tree, jax.Array | None]) -> jax.Array:
            offset = _tree.subtract(displacement(*learned), step)
            seen.append(Trial(here, grad_norm, gap, oracle, trial, change, offset))
            loss = self.surrogate(seen[-1])
            _checks.scalar_loss(loss, "surrogate")
            if self.untuned and by_norm:
                return jnp.where(
                    flat,
                    _surrogates.hypergradient(seen[-1]) / scale,
                    loss,
                )
            return loss

        states = state.learner_state, None if ball is None else ball.momentum_learner_state
        learner = self._learner(state.preconditioner, scale, grad_norm, drift)
        informative = tame & (calibrated | (not self.untuned))
        (p, beta), states = _online.learn(
            surrogate, learned, learner, states, informative=informative
        )
        p = _tree.where(tame, p, _tree.cast_like(_tree.scale(_RETREAT, p), p))
        if ball is not None:
            p = self.form.non_negative(p)
            ball = MomentumState(jnp.clip(beta, 0, _LARGEST_MOMENTUM), states[1], here.params)

        return _oracle.finish(
            oracle,
            oracle.choose(finite & (better | (not self.monotone)), trial),
            state,
            1 + seen[-1].used_grad,
            preconditioner=p if self.project is None else self.project(p),
            learner_state=states[0],
            step_size=None if state.step_size is None else state.preconditioner,
            scale=_steps.positive(scale, probe),
            calibrated=calibrated,
            lower_bound=lower_bound,
            heavy_ball=ball,
        )

    def _gap(
        self, oracle: _oracle.Oracle, state: OSGMState, estimate: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """z and f(x) − z. The ``estimate`` stands in where that is unknown or lost to rounding."""
        if self.lower_bound is None:
            return state.lower_bound, estimate
        value = oracle.here.value
        z = jnp.where(state.count == 0, self.lower_bound, state.lower_bound).astype(value.dtype)
        z = jnp.where(value < z, value - jnp.minimum(5 * (z - value), 1), z)
        gap = jnp.where(value - z > oracle.eps**0.75 * jnp.abs(value), value - z, estimate)
        return z, jnp.minimum(gap, _LARGEST_GAP * estimate) if self.untuned else gap

    def _learner(
        self, p: Tree, scale: jax.Array, grad_norm: jax.Array, drift: Tree
    ) -> optax.GradientTransformation:
        """The learner of the pair (P, β)."""
        rates = self.learning_rate
        units: tuple[Any, Any] = None, None
        if self.untuned:
            rates = jax.tree.map(lambda size: jnp.maximum(size, scale), self.form.magnitude(p))
            lean = _tree.divide(_tree.norm(drift), scale * grad_norm)
            unit = 1 / (1 + lean**2)
            # These two have no dimension, so their gradients have that of a curvature.
            if self.surrogate in (_surrogates.ratio, _surrogates.gradient_norm):
                unit *= scale
            units = unit, unit / scale
        first = self.learner or _osgm_rates.adagrad(rates, scale.dtype, units[0])
        second = _osgm_rates.adagrad(self.momentum_learning_rate, scale.dtype, units[1])
        return _online.pair(first, second)
