"""A preconditioner of any shape: its start and its rates, from ``init`` and ``apply`` alone."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _rates
from adgd_jax.methods.osgm._preconditioners import Form, is_number


@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """A shape of preconditioner for `osgm`. JAX finds its hypergradient.

    `osgm` measures the curvature, starts from ``init`` at the step size that it allows, and sets
    each leaf's rate from the size that ``init`` gives that leaf. So a product of factors needs
    nothing special, unless ``init`` leaves two of them zero at any ``start``.

    Attributes:
        init: ``init(params, start)`` gives P, any tree of real arrays, for which ``apply`` is
            near a multiplication by ``start``. That is a positive scalar, and may be traced.
        apply: ``apply(P, grad)`` gives the preconditioned gradient, a tree like ``grad``.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> from adgd_jax import preconditioners
        >>> rows = preconditioners.Preconditioner(
        ...     init=lambda params, start: start * jnp.ones((len(params), 1)),
        ...     apply=lambda P, grad: P * grad,
        ... )
        >>> loss = lambda w: jnp.sum(jnp.array([[1.0], [1e3]]) * (w - 3.0) ** 2)
        >>> method = adgd_jax.osgm(preconditioner=rows)
        >>> print(adgd_jax.minimize(loss, jnp.zeros((2, 3)), method, tol=1e-3).params.round(2))
        [[3. 3. 3.]
         [3. 3. 3.]]
    """

    init: Callable[[ArrayTree, jax.Array], ArrayTree]
    apply: Callable[[ArrayTree, ArrayTree], ArrayTree]


def form(shape: Preconditioner) -> Form:
    """``shape``, with its results checked. Which of its entries are step sizes is not known."""
    return Form(
        functools.partial(_init, shape), functools.partial(_apply, shape), non_negative=lambda p: p
    )


def at(shape: Preconditioner, params: ArrayTree, start: Numeric) -> ArrayTree:
    """The P that stands for ``start`` times the identity, as new arrays of at least float32."""
    p = shape.init(params, jnp.asarray(start, _tree.scalar_dtype(params)))
    _checks.floating_leaves(p, "The preconditioner's init(params, start)")
    if any(map(jnp.iscomplexobj, jax.tree.leaves(p))):
        raise TypeError("A preconditioner must be real: keep real and imaginary parts apart.")
    return jax.tree.map(jnp.array, _tree.widen(p))


def _init(shape: Preconditioner, params: ArrayTree, start: ArrayTree) -> ArrayTree:
    """The first P, from a whole one or a number. Zero gives a stand-in, until it is measured."""
    params = jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x, params
    )
    if is_number(start):
        return at(shape, params, jnp.where(start == 0, 1, start))
    like = at(shape, params, 1)
    if fault := _checks.misfit(start, like, broadcasts=False):
        raise ValueError(
            "init_preconditioner must be a number or like the result of the preconditioner's "
            f"init, but {fault.replace('params', 'that')}."
        )
    return jax.tree.map(jnp.array, _tree.cast_like(start, like))


def _apply(shape: Preconditioner, p: ArrayTree, grad: ArrayTree) -> ArrayTree:
    """P·g, in at least float32."""
    step = shape.apply(p, _tree.widen(grad))
    if fault := _checks.misfit(step, grad, broadcasts=False):
        raise ValueError(f"The preconditioner's apply must give a tree like params: {fault}.")
    return step


def learner(
    shape: Preconditioner, params: ArrayTree, grad: ArrayTree, scale: jax.Array, unit: Numeric
) -> optax.GradientTransformation:
    """AdaGrad at measured rates. For a diagonal it is the built-in diagonal's learner.

    A leaf of P may have any unit, such as √λ, so its largest entry at the start λ takes the place
    of λ. Many entries may act on one entry of the step, so a change of P is shortened until it
    changes Pg by at most ‖Pg‖ + λ‖g‖, to first order.
    """
    sizes = jax.tree.map(lambda x: _tree.largest(jnp.abs(x)), at(shape, params, scale))
    sizes = jax.tree.map(lambda size: jnp.where(size > 0, size, scale), sizes)

    def update(
        gradient: ArrayTree, state: optax.OptState, p: ArrayTree
    ) -> tuple[ArrayTree, optax.OptState]:
        rates = jax.tree.map(lambda x, size: jnp.maximum(jnp.abs(x), size), p, sizes)
        gradient = jax.tree.map(lambda h, size: size / scale * h, gradient, sizes)
        change, state = _rates.adagrad(rates, unit).update(gradient, state)
        step, step_change = jax.jvp(
            lambda p: _apply(shape, p, grad), (p,), (_tree.cast_like(change, p),)
        )
        limit = _tree.norm(step) + scale * _tree.norm(grad)
        share = _tree.divide(limit, jnp.maximum(_tree.norm(step_change), limit))
        return _tree.scale(share, change), state

    return optax.GradientTransformation(_rates.adagrad(1.0).init, update)
