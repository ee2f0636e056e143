"""The user's traced loss and constraints, as functions of a flat vector."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Which loads scipy.sparse at its first use.
from chex import ArrayTree

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.solver.constraints import given
from adgd_jax.solver.constraints.flat import Flat
from adgd_jax.solver.constraints.functions import (
    LARGEST_DENSE,
    Limits,
    Matrices,
    Penalty,
    Products,
    Sample,
)
from adgd_jax.solver.inputs import arguments, tracing
from adgd_jax.solver.inputs.call import Given
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop import surface
from adgd_jax.solver.loop.iterate import Evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """f and c, as a pytree whose leaves are all the data that they read.

    Attributes:
        fun: Gives the loss and its auxiliary output.
        constraints: Gives a list with the value of each constraint.
        params: The layout of x.
        rows: The layout of c.
        forward: Whether to differentiate the constraints in forward mode.
    """

    fun: Staged
    constraints: Staged
    params: Flat = dataclasses.field(metadata={"static": True})
    rows: Flat = dataclasses.field(metadata={"static": True})
    forward: bool = dataclasses.field(metadata={"static": True})

    def loss(self, x: Vec) -> Scalar:
        """f."""
        return self.fun.inline(self.params.unpack(x))[0].astype(x.dtype)

    def values(self, x: Vec) -> Vec:
        """c."""
        return self.rows.pack(self.constraints.inline(self.params.unpack(x)), jnp)

    def sample(self, x: Vec) -> Sample:
        """f, c and their first derivatives."""
        loss, grad = jax.value_and_grad(self.loss)(x)
        differentiate = jax.jacfwd if self.forward else jax.jacrev
        jacobian, values = differentiate(lambda x: (self.values(x),) * 2, has_aux=True)(x)
        return Sample(loss, values, grad, jacobian)

    def evaluate(self, x: Vec, penalty: Penalty) -> Evaluation:
        """The augmented Lagrangian."""
        loss, grad = jax.value_and_grad(self.loss)(x)
        values, pull = self.pullback(x)
        term, y, _ = penalty.at(values)
        return Evaluation(loss + term, grad + pull(y), extra=Sample(loss, values))

    def curvature(self, penalty: Penalty, x: Vec, rows: Vec) -> Vec:
        """The Hessian of the augmented Lagrangian, times each row."""
        return surface.exact_products(lambda x: self.evaluate(x, penalty).grad, x, rows)

    def has_curvature(self) -> bool:
        """Whether JAX can give that."""
        x, y = (np.zeros(flat.size, flat.dtype) for flat in (self.params, self.rows))
        try:
            jax.eval_shape(self.curvature, Penalty(Limits(y, y), y, y), x, surface.blank_rows(x))
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def pull(self, x: Vec, weight: Scalar, y: Vec) -> Vec:
        """``weight`` · ∇f + Jᵀy."""
        return weight * jax.grad(self.loss)(x) + self.pullback(x)[1](y)

    def push(self, x: Vec, v: Vec) -> Vec:
        """Jv. It transposes the pullback, since a ``custom_vjp`` has no forward mode."""
        values, pull = self.pullback(x)
        return jax.vjp(pull, values)[1](v)[0]

    def pullback(self, x: Vec) -> tuple[Vec, Callable[[Vec], Vec]]:
        """c, and the function y ↦ Jᵀy."""
        if self.forward:
            return self.values(x), lambda y: jax.jacfwd(lambda x: y @ self.values(x))(x)
        values, pull = jax.vjp(self.values, x)
        return values, lambda y: pull(y)[0]

    def functions(
        self, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]
    ) -> Matrices | Products:
        """The functions that suit the size. ``wrap`` gets each method, unbound."""

        def bound(method: Callable[..., Any]) -> Callable[..., Any]:
            return functools.partial(wrap(method), self)

        if self.params.size + self.rows.size <= LARGEST_DENSE:
            return Matrices(bound(Model.sample))
        return Products(bound(Model.evaluate), bound(Model.pull), bound(Model.push))


def trace(fun: Staged, entries: list[given.Entry], call: Given, forward: bool) -> Model:
    """The model of a loss that has been traced, and of these constraints."""

    def values(params: ArrayTree) -> list[ArrayTree]:
        return [_checked(_value(entry, call, params), entry.name) for entry in entries]

    constraints = tracing.trace(values, call.params, "a constraint")
    leaves = jax.tree.leaves((call.params, fun.shapes[0], constraints.shapes))
    # The solve can be no more precise than the coarsest of its numbers.
    coarsest = min((jnp.finfo(leaf.dtype) for leaf in leaves), key=lambda info: info.bits)
    if coarsest.bits < 32:
        raise TypeError(
            f"constraints need float32 or float64, but the problem has {coarsest.dtype}."
        )
    params, rows = (Flat.of(tree, coarsest.dtype) for tree in (call.params, constraints.shapes))
    return Model(fun, constraints, params, rows, forward)


def _value(entry: given.Entry, call: Given, params: ArrayTree) -> Any:
    if entry.matrix is None:
        own = call if entry.args is None else call._replace(args=arguments.data(entry.args))
        _check_takes(entry, len(own.args))
        return own.bind(entry.fun)(params)
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])
    given.check_columns(entry, x.size)
    if not scipy.sparse.issparse(entry.matrix):
        return jnp.matmul(np.asarray(entry.matrix, x.dtype), x, precision="highest")
    matrix = entry.matrix.tocoo()
    return jax.ops.segment_sum(
        matrix.data.astype(x.dtype) * x[matrix.col], matrix.row, matrix.shape[0]
    )


def _check_takes(entry: given.Entry, count: int) -> None:
    try:
        inspect.signature(entry.fun, follow_wrapped=False).bind(*range(1 + count))
        module = getattr(entry.fun, "__module__", None) or ""
        if entry.args is None and module.startswith("jax."):
            _check_no_options(inspect.signature(entry.fun), count)
    except TypeError as error:
        raise TypeError(
            f"{entry.name} cannot take the params and {count} more arguments: {error}. A "
            "Constraint gets the args of the loss. To ignore them, write lambda x, *args: ..."
        ) from None
    except ValueError:  # It has no signature.
        pass


def _check_no_options(signature: inspect.Signature, count: int) -> None:
    """The args of the loss are not meant as the ``axis`` or ``ord`` of a function of JAX's."""
    for parameter in list(signature.parameters.values())[1 : 1 + count]:
        if parameter.default is not parameter.empty:
            raise TypeError(f"one would become its {parameter.name!r}")


def _checked(value: Any, name: str) -> ArrayTree:
    """What a constraint returned, with a list of numbers as one array, as in SciPy."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(value)]
    dtypes: list[Any] = [leaf.dtype for leaf in leaves]
    for dtype in dtypes or [None]:
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"{name} must return real floating-point numbers, got {dtype}. Return the quantity "
                "and not a comparison: Constraint(lambda x: x[0], lower=1) for x[0] >= 1."
            )
    if type(value) in (list, tuple) and all(
        getattr(x, "ndim", type(x) is not float) == 0 for x in value
    ):
        return jnp.stack(leaves)
    return jax.tree.map(jnp.asarray, value)
