"""Dense self-scaled quasi-Newton methods, at one evaluation a step.

Al-Baali, "Numerical experience with a class of self-scaling quasi-Newton algorithms", 1998; Urbán,
Stefanou and Pons, "Unveiling the optimization process of physics informed neural networks", 2025.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _rows, _tree
from adgd_jax._arrays import Vector
from adgd_jax.methods._shared import _diagonal, _one_trial, _oracle, _steps, _transformation
from adgd_jax.methods.ssbroyden import _size, _update

# The most real parameters unless the user says otherwise: 763 MiB in float64.
_MAX_SIZE = 10_000


class SSBroydenState(NamedTuple):
    """The state of `ssbroyden`. Its inverse Hessian is H = RJJᵀR.

    Attributes:
        count: The number of steps from a finite point, accepted or not.
        value: The loss at the new params; infinite before the first step.
        grad: Its gradient there.
        value_evals: The evaluations of the loss that the method has made.
        grad_evals: The evaluations of its gradient.
        factor: J: a tree like the params, with a leading axis of n columns. It starts as I.
        units: The diagonal R: the root of the H that the last start or restart began from,
            times any factor that it took to get past rounding.
        pairs: The number of updates of J since then.
        restart_scale: The factor on R at the next restart, from the newest pair.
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
    factor: ArrayTree
    units: ArrayTree
    pairs: jax.Array
    restart_scale: jax.Array
    step_size: jax.Array
    next_step_size: jax.Array
    max_decrease: jax.Array


@_checks.wide_integers_as_floats
def ssbroyden(
    init_step_size: Numeric | None = None,
    *,
    variant: str = "ssbroyden",
    max_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Self-scaled Broyden: a dense quasi-Newton method for small networks on full batches.

    A step tries x⁺ = x − tHg, and moves there if f has fallen enough. Either way, with s = x⁺ − x,
    y = g⁺ − g and v = s/⟨s, y⟩ − Hy/⟨y, Hy⟩, the n × n matrix H becomes

        H⁺ = (H − Hy(Hy)ᵀ/⟨y, Hy⟩ + φ⟨y, Hy⟩vvᵀ)/τ + ssᵀ/⟨s, y⟩.

    BFGS has φ = τ = 1, and is slow to enlarge an H that is too small. Al-Baali (1998) chooses both
    anew at each step, so that H grows in all directions when it proves too small in one. On
    physics-informed networks that lowers the loss by orders of magnitude (Urbán et al., 2025).

    It departs from them in three ways:

    - t comes from the search of `osgm_lbfgs`, with one trial a step, and not from a Wolfe search.
      A pair without positive curvature is skipped.
    - H starts as a diagonal, from the units that the first params and gradient show, and is scaled
      to fit the first pair. It starts so again if rounding leaves it no direction of descent.
    - H is kept as JJᵀ, so rounding cannot make it asymmetric or indefinite.

    It is meant for smooth losses with full-batch gradients, and takes no ``prox``. A step costs one
    value and gradient, four products with J and one pass that updates it. The state is n + 2 copies
    of the parameters.

    Args:
        init_step_size: The first H is this multiple of I. By default the first trial has length 1.
        variant: ``"ssbroyden"``; ``"ssbfgs"`` for self-scaled BFGS, with φ = 1; or ``"bfgs"``.
        max_size: The most real parameters to accept, 10,000 by default. ``init`` refuses more, or
            more than the machine can hold, and says what they would take. It cannot be traced.

    Returns:
        An optax transformation whose ``update`` needs ``params``, ``value`` and ``value_fn``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = adgd_jax.minimize(rosenbrock, jnp.array([-1.2, 1.0]), adgd_jax.ssbroyden())
        >>> print(result.success, result.params.round(3))
        True [1. 1.]
    """
    _checks.in_range("init_step_size", init_step_size)
    _checks.one_of("variant", variant, _update.VARIANTS)
    _checks.in_range("max_size", max_size, 1, ends="[]")

    def init(params: ArrayTree) -> SSBroydenState:
        _oracle.check_not_masked("ssbroyden", params)
        _checks.floating_leaves(params)
        _size.check(params, _MAX_SIZE if max_size is None else max_size)
        return SSBroydenState(
            **_oracle.empty_cache("ssbroyden", params),
            factor=_update.identity(params),
            units=jax.tree.map(jnp.ones_like, _diagonal.zeros(Vector(params)).tree),
            pairs=jnp.zeros((), jnp.int32),
            restart_scale=_tree.scalar_zero(params) + 1,
            step_size=_tree.scalar_zero(params),
            next_step_size=_tree.scalar_zero(params) + 1,
            max_decrease=_tree.scalar_zero(params),
        )

    def first_units(oracle: _oracle.Oracle, ones: ArrayTree) -> ArrayTree:
        if init_step_size is not None:
            return _tree.scale(jnp.sqrt(init_step_size), ones)
        here = _oracle.as_vectors(oracle.here)
        diagonal = _diagonal.trusted(_diagonal.from_units(here.params, here.grad))
        scale, diagonal = _one_trial.first_scale(here, diagonal), diagonal.tree
        return _tree.scale(jnp.sqrt(scale), jax.tree.map(jnp.sqrt, diagonal))

    def update(
        updates: ArrayTree,
        state: SSBroydenState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, SSBroydenState]:
        oracle = _oracle.make_oracle(
            "ssbroyden", SSBroydenState, updates, state, params, extra_args
        )
        units = jax.lax.cond(
            (state.count == 0) & oracle.usable,
            lambda: _tree.cast_like(first_units(oracle, state.units), state.units),
            lambda: state.units,
        )
        return _step(variant, oracle, updates, state._replace(units=units))

    return _transformation.make(init, update, is_quasi_newton=True)


def _step(
    variant: str, oracle: _oracle.Oracle, gradient: ArrayTree, state: SSBroydenState
) -> tuple[ArrayTree, SSBroydenState]:
    """Makes one trial, and learns from it. J sees steps divided by R, and gradients times R."""

    def times_units(tree: ArrayTree) -> ArrayTree:
        return _tree.apply(jnp.multiply, tree, state.units)

    weights = -_rows.project(state.factor, times_units(gradient))
    unitless = _rows.combine(weights, state.factor)
    direction = times_units(unitless)
    units = _tree.scale(state.restart_scale, state.units)
    fallback = _tree.apply(lambda r, g: -r * (r * g), units, oracle.here.grad)
    here = _oracle.as_vectors(oracle.here)
    proposal = _one_trial.propose(here.grad, state, Vector(direction), Vector(fallback))
    there = oracle.step(proposal.step.tree)
    trial = _one_trial.judge(proposal, here, _oracle.as_vectors(there), oracle.usable, oracle.eps)
    verdict, t = trial.verdict, proposal.step_size

    # A trial along the fallback is not one of H's, and shows that H is broken.
    restart = verdict.restart | (oracle.usable & proposal.fell_back)
    learns = verdict.informative & ~restart
    s = _tree.apply(jnp.divide, trial.s.tree, state.units)
    y = _tree.scale(verdict.damping, times_units(trial.y.tree))
    s, y, weights, unitless = jax.tree.map(
        lambda x: jnp.where(learns, x, 0), (s, y, weights, unitless)
    )
    curvature = jnp.where(learns, verdict.damping * trial.curvature, 1)
    pair = _update.Pair(s, y, curvature, t * weights, _tree.scale(t, unitless))
    change = _update.correction(variant, state.factor, pair, state.pairs == 0)
    change = change._replace(growth=jnp.where(learns, change.growth, 1))
    restart |= ~_tree.all_finite(change)

    # Without a pair, the scale changes only to get past rounding.
    rescale = jnp.where(verdict.informative, 1, jnp.sqrt(verdict.rescale))
    units = _tree.where(restart, units, _tree.scale(rescale, state.units))
    kept = state.restart_scale / jnp.where(state.pairs > 0, rescale, 1)
    fitted = _steps.positive(_tree.divide(jnp.sqrt(curvature), _tree.norm(y)), kept)
    return _oracle.finish(
        oracle,
        oracle.choose(verdict.accept, there),
        state._replace(factor=_update.apply(state.factor, change, restart)),
        1,
        units=jax.tree.map(_steps.positive, units, state.units),
        pairs=jnp.where(restart, 0, state.pairs + learns),
        restart_scale=jnp.where(restart, 1, _steps.positive(fitted, 1)),
        step_size=t,
        next_step_size=verdict.next_step_size,
        max_decrease=verdict.max_decrease,
    )
