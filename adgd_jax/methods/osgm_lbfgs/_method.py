"""L-BFGS from a diagonal that is learned online, at one evaluation a step.

Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989; Gao, Chu,
Ye and Udell, "Gradient methods with online scaling", 2024.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax._arrays import Vector, as_tree
from adgd_jax.methods._shared import _diagonal, _online, _oracle, _transformation
from adgd_jax.methods.osgm_lbfgs import _packed, _step
from adgd_jax.methods.osgm_lbfgs._halves import Halves
from adgd_jax.methods.osgm_lbfgs._step import OSGMLBFGSState
from adgd_jax.prox import _operator, _separable
from adgd_jax.prox._operator import Operator

# The fields that a step from a point that is not finite leaves as they were.
_SCALARS = "scale", "mean_scale", "step_size", "next_step_size", "max_decrease"
# Beyond this many unknowns the default memory outgrows a processor's cache, and reading it takes
# most of a step. A solver that is left the choice then keeps as few pairs as SciPy and optax do.
_MANY_UNKNOWNS, _MEMORY_FOR_MANY = 2**17, 10


@_checks.wide_integers_as_floats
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
    f + h is smooth. That costs O(``memory_size``² · n) a step, and no evaluation. Beyond 4,096
    unknowns it takes a projected step, which costs little more than a free one.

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
        _separable.check_separable("osgm_lbfgs", prox, None)

    rate = 1.0 if learning_rate is None else learning_rate

    def init(params: ArrayTree) -> OSGMLBFGSState:
        _oracle.check_not_masked("osgm_lbfgs", params)
        _checks.floating_leaves(params)
        zeros = _diagonal.zeros(Vector(params)).tree
        learner_state = optax.ScaleByRssState(zeros) if learner is None else learner.init(zeros)
        state = _step.empty(Vector(params), _slots(memory_size), learner_state)
        return _step.map_vectors(as_tree, state)

    def learn(
        value: jax.Array, gradient: Vector, log_diagonal: Vector, state: Any, informative: jax.Array
    ) -> Any:
        if learner is not None:
            trees = gradient.tree, log_diagonal.tree
            new, state = _online.descend(value, *trees, learner, state, informative)
            return Vector(new), state
        state = optax.ScaleByRssState(Vector(state.sum_of_squares))
        new, state = _step.adagrad(rate, value, gradient, log_diagonal, state, informative)
        return new, optax.ScaleByRssState(state.sum_of_squares.tree)

    def update(
        updates: ArrayTree,
        state: OSGMLBFGSState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, OSGMLBFGSState]:
        oracle = _oracle.make_oracle(
            "osgm_lbfgs", OSGMLBFGSState, updates, state, params, extra_args
        )
        here, terms = _oracle.as_vectors(oracle.here), None
        if (operator := _transformation.operator(prox, extra_args)) is not None:
            _separable.check_separable("osgm_lbfgs", operator, params)
            terms = _separable.as_vectors(_separable.lean_terms(operator, oracle.here.params))
            # A point outside the bounds is not usable, and this step projects it.
            here = here._replace(params=_separable.clip(terms, here.params))
            inside = _tree.every(jnp.equal, here.params.tree, oracle.here.params)
            oracle = oracle._replace(usable=oracle.usable & inside)

        def begin(state: OSGMLBFGSState) -> OSGMLBFGSState:
            return _step.begin(state, here, terms, init_step_size, learner is None and rate != 0)

        new = _step.map_vectors(Vector, jax.tree.map(jnp.asarray, state))
        new = _if_first(begin, new, oracle.usable)
        gradient = Vector(updates) + _tree.zeros_like(here.grad)  # As in optax, it may broadcast.
        new, proposal, x = _step.ask(new, here, gradient, terms)
        there = oracle.evaluate(_tree.where(oracle.usable, x, here.params).tree)
        new, accept = _step.tell(
            new, proposal, here, _oracle.as_vectors(there), terms, learn, oracle.eps, oracle.usable
        )
        new = _step.map_vectors(as_tree, new)
        limits = {name: getattr(new, name) for name in _SCALARS}
        kept = new._replace(**{name: getattr(state, name) for name in _SCALARS})
        return _oracle.finish(oracle, oracle.choose(accept, there), kept, 1, **limits)

    if learner is not None:
        return _transformation.make(init, update, prox=prox, packable=False, is_quasi_newton=True)
    halves = (
        None
        if _checks.is_traced(memory_size)
        else Halves(init_step_size, rate, _slots(memory_size))
    )
    packed = _packed.on_packed_trees(init, update, prox)
    return _transformation.make(init, packed, prox=prox, halves=halves, is_quasi_newton=True)


def default_for(params: ArrayTree, stored: Any = None) -> optax.GradientTransformationExtraArgs:
    """`osgm_lbfgs` with the memory of a ``stored`` state, or else one that suits the size."""
    if isinstance(stored, OSGMLBFGSState):
        return osgm_lbfgs(len(stored.memory.coupling))
    is_large = optax.tree.size(params) > _MANY_UNKNOWNS
    return osgm_lbfgs(_MEMORY_FOR_MANY) if is_large else osgm_lbfgs()


def _if_first(begin: Any, state: OSGMLBFGSState, usable: jax.Array) -> OSGMLBFGSState:
    """``begin(state)`` at the first step. The branch carries only the fields that it sets."""
    names = "log_diagonal", "preconditioner", "scale"

    def fields(state: OSGMLBFGSState) -> dict[str, Any]:
        return {name: getattr(state, name) for name in names}

    first = (state.count == 0) & usable
    return state._replace(
        **jax.lax.cond(first, lambda: fields(begin(state)), lambda: fields(state))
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
