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
from adgd_jax.methods._shared import _diagonal, _one_trial, _oracle, _rates, _transformation
from adgd_jax.methods.osgm_lbfgs import _memory, _packed, _step
from adgd_jax.methods.osgm_lbfgs._step import OSGMLBFGSState
from adgd_jax.prox import _operator, _separable
from adgd_jax.prox._operator import Operator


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

    learning = learner or _rates.adagrad(1.0 if learning_rate is None else learning_rate)

    def init(params: ArrayTree) -> OSGMLBFGSState:
        return OSGMLBFGSState(
            **_oracle.empty_cache("osgm_lbfgs", params),
            memory=_memory.empty(params, _slots(memory_size)),
            log_diagonal=_diagonal.zeros(params),
            learner_state=learning.init(_diagonal.zeros(params)),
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

    def oracle_for(
        updates: ArrayTree, state: OSGMLBFGSState, params: ArrayTree, extra_args: Any
    ) -> _oracle.Oracle:
        oracle = _oracle.make_oracle(
            "osgm_lbfgs", OSGMLBFGSState, updates, state, params, extra_args
        )
        operator = extra_args.get("prox") or prox
        if operator is None:
            return oracle
        _check_separable(operator, params)
        return oracle.with_terms(_separable.terms(operator, params))

    def prepare(
        updates: ArrayTree, state: OSGMLBFGSState, params: ArrayTree, **extra_args: Any
    ) -> OSGMLBFGSState:
        oracle = oracle_for(updates, state, params, extra_args)
        old = state.log_diagonal, state.preconditioner, state.scale
        first = (state.count == 0) & oracle.usable
        new = jax.lax.cond(first, lambda: _tree.cast_like(begin(oracle), old), lambda: old)
        return state._replace(log_diagonal=new[0], preconditioner=new[1], scale=new[2])

    def step(
        updates: ArrayTree, state: OSGMLBFGSState, params: ArrayTree, **extra_args: Any
    ) -> tuple[ArrayTree, OSGMLBFGSState]:
        oracle = oracle_for(updates, state, params, extra_args)
        return _step.step(oracle, updates, state, learning)

    stages = _transformation.Stages(prepare, step)
    update = _transformation.in_turn(stages)
    return _transformation.make(
        init,
        _packed.on_packed_trees(init, update, prox) if learner is None else update,
        stages=stages,
        prox=prox,
        packable=learner is None,
        compact=_compact,
        expand=_expand,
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
