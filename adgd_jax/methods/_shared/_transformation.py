"""A transformation that can tell `minimize` more than optax's protocol does."""

from collections.abc import Callable, Mapping
from typing import Any

import optax
from chex import ArrayTree

from adgd_jax.prox._operator import Operator

Update = Callable[..., tuple[ArrayTree, optax.OptState]]


class Transformation(optax.GradientTransformationExtraArgs):
    """``init`` and ``update``, with hints that do not carry over to a wrapper or a chain.

    Attributes:
        prox: The operator that the method was made with, so that it need not be given twice.
        packable: Whether the method treats all entries alike, however they are grouped in leaves.
            `minimize` then runs it on one vector, which compiles much faster.
        halves: The method as ``ask`` and ``tell``, which `minimize` runs without compiling the loss
            into it. See `solver.loop.state.Method`.
        is_quasi_newton: Whether Newton's method may go on with long steps where it has
            slowed down. Any other method is only judged, so that comparisons stay fair.
        is_newton: Whether the method is that of the finish, which can then do all the work.
        caches_exactly: Whether any ``value`` and ``grad`` in its state are those of the very point
            that its update leads to.
    """

    prox: Operator | None = None
    packable: bool = False
    halves: Any = None
    is_quasi_newton: bool = False
    is_newton: bool = False
    caches_exactly: bool = False


def operator(own: Operator | None, extra_args: Mapping[str, Any]) -> Operator | None:
    """The operator that a step must honour: the one passed to ``update``, or else the method's."""
    given = extra_args.get("prox")
    if (
        given is None
        and own is not None
        and hasattr(extra_args.get("value_fn"), "belongs_to_minimize")
    ):
        raise ValueError(
            "A method within a chain or a wrapper has a prox that minimize cannot see, and so "
            "cannot judge the answer by. Pass it to minimize too: minimize(..., prox=...)."
        )
    return given or own


def make(init: optax.TransformInitFn, update: Update, **hints: object) -> Transformation:
    """A `Transformation`. It is packable and caches exactly, unless ``hints`` say otherwise."""
    method = Transformation(init, update)
    for name, hint in {"packable": True, "caches_exactly": True, **hints}.items():
        setattr(method, name, hint)
    return method
