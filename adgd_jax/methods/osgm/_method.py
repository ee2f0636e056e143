"""Online scaled gradient methods: gradient descent that learns its preconditioner as it goes.

Gao, Chu, Ye and Udell, "Gradient methods with online scaling", 2024; Chu, Gao, Ye and Udell,
"Provable and practical online learning rate adaptation with hypergradient descent", 2025.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _oracle, _rates, _transformation
from adgd_jax.methods.osgm import _custom, _preconditioners, _surrogates
from adgd_jax.methods.osgm._custom import Preconditioner
from adgd_jax.methods.osgm._step import MomentumState, OSGMState, Rule
from adgd_jax.methods.osgm._surrogates import Trial

_FIRST_MOMENTUM = 0.95


@_checks.wide_integers_as_floats
def osgm(
    surrogate: str | Callable[[Trial], jax.Array] = "hypergradient",
    preconditioner: str | Preconditioner = "diagonal",
    *,
    learning_rate: Numeric | None = None,
    learner: optax.GradientTransformation | None = None,
    monotone: bool = True,
    momentum: bool = False,
    lower_bound: Numeric | None = None,
    init_preconditioner: ArrayTree = 0.0,
    project: Callable[[ArrayTree], ArrayTree] | None = None,
    momentum_learning_rate: Numeric = 1.0,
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
    loose z cannot switch the learning off, and the hypergradient stands in for the gradient norm
    after a trial that left that norm as it was, or raised f.

    Args:
        surrogate: One of the names above, or a function from a `Trial` to a scalar.
        preconditioner: ``"scalar"``, ``"diagonal"``, ``"full"`` for up to 4,096 parameters, or
            a `preconditioners.Preconditioner`: one of that module's, or your own.
        learning_rate: AdaGrad's rate for P, of the order of 1/L. By default it is measured.
        learner: Any optax transformation, in place of AdaGrad.
        monotone: Whether to reject a trial that is no better. A non-finite one always is.
        momentum: Whether to add β(x − x_prev) to the trial and learn β too, from 0.95 and within
            [0, 0.9995] (Chu et al., 2025). A named P then keeps a non-negative diagonal.
        lower_bound: z, for the ratio: f* or a guess at it. If f(x) falls below it,
            z ← f(x) − min{5(z − f(x)), 1}. Without one, f(x) − z is taken to be λ‖g‖².
        init_preconditioner: The first P: a multiple of the identity, or a whole P. For a
            ``Preconditioner``, 0 stands for λ, since a product of factors cannot leave zero.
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
    if isinstance(preconditioner, Preconditioner):
        custom, form = preconditioner, _custom.form(preconditioner)
    elif isinstance(preconditioner, str) and preconditioner in _preconditioners.FORMS:
        custom, form = None, _preconditioners.FORMS[preconditioner]
    else:
        raise ValueError(
            "preconditioner must be 'scalar', 'diagonal', 'full', or a Preconditioner such as "
            f"preconditioners.kronecker(), got {preconditioner!r}."
        )
    _checks.in_range("learning_rate", learning_rate, ends="[)")
    _checks.in_range("momentum_learning_rate", momentum_learning_rate, ends="[)")
    _checks.in_range("lower_bound", lower_bound, -jnp.inf)
    _checks.flags(monotone=monotone, momentum=momentum)
    if not _checks.is_traced(init_preconditioner):
        _checks.all_finite("init_preconditioner", init_preconditioner)
    if learner is not None and learning_rate is not None:
        raise ValueError("learning_rate is the default learner's: give it or a learner, not both.")
    loss = surrogate if callable(surrogate) else _surrogates.SURROGATES[surrogate]
    rule = Rule(
        loss,
        form,
        learning_rate,
        learner,
        monotone,
        lower_bound,
        project,
        momentum_learning_rate,
        custom,
        has_start=not _preconditioners.is_number(init_preconditioner) or init_preconditioner != 0,
    )

    def init(params: ArrayTree) -> OSGMState:
        cache = _oracle.empty_cache("osgm", params)
        first, dtype = form.init(params, init_preconditioner), _tree.scalar_dtype(params)
        adagrad, heavy_ball = _rates.adagrad(1.0), None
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
        updates: ArrayTree, state: OSGMState, params: ArrayTree | None = None, **extra_args: Any
    ) -> tuple[ArrayTree, OSGMState]:
        return rule.step(
            _oracle.make_oracle("osgm", OSGMState, updates, state, params, extra_args),
            updates,
            state,
        )

    return _transformation.make(init, update, packable=False)


def learned_preconditioner(state: optax.OptState) -> ArrayTree:
    """The preconditioner that `osgm` has learned.

    Args:
        state: The optimiser's state, or any state that contains it, such as ``result.state``.

    Returns:
        A scalar; a diagonal, as a tree like the params; a matrix over their flattened leaves; or
        the P of a `preconditioners.Preconditioner`.
    """
    found = optax.tree.get_all_with_path(state, "preconditioner")
    if not found:
        raise ValueError("This state holds no learned preconditioner: it is not that of osgm.")
    return found[0][1]
