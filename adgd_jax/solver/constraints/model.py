"""The user's loss and constraints, traced, and the oracle of their augmented Lagrangian."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Which loads scipy.sparse at its first use.
from chex import ArrayTree

from adgd_jax._arrays import Scalar, Vec, flat
from adgd_jax.solver.constraints import given
from adgd_jax.solver.constraints.penalty import LARGEST_DENSE, Penalty, Sample
from adgd_jax.solver.inputs import arguments, gradients, programs, tracing
from adgd_jax.solver.inputs.call import Given
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop import surface
from adgd_jax.solver.loop.iterate import Evaluation
from adgd_jax.solver.loop.state import Oracle


def trace(entries: list[given.Entry], call: Given) -> Staged:
    """A function of the params that gives a list with the value of each constraint."""

    def values(params: ArrayTree) -> list[ArrayTree]:
        return [_checked(_value(entry, call, params), entry.name) for entry in entries]

    return tracing.trace(values, call.params, "a constraint")


def combine(fun: Staged, constraints: Staged, params: ArrayTree, forward: bool) -> Staged:
    """(x, z) ↦ (f(x), c(z)) on flat vectors, so that one pass gives ∇f and Jᵀy apart.

    Their dtype is the coarsest in the problem, since the solve can be no more precise than that.
    """
    leaves = jax.tree.leaves((params, fun.shapes[0], constraints.shapes))
    dtype = min((jnp.finfo(leaf.dtype) for leaf in leaves), key=lambda info: info.bits).dtype
    if dtype.itemsize < 4:
        raise TypeError(f"constraints need float32 or float64, but the problem has {dtype}.")

    def as_aux(params: ArrayTree) -> tuple[Scalar, Vec]:
        return jnp.zeros(()), flat.ravel(constraints.inline(params), jnp).astype(dtype)

    def both(x: Vec, z: Vec) -> tuple[Scalar, Vec]:
        values = gradients.with_jac(as_aux, "forward" if forward else None, has_aux=True)
        loss = fun.inline(flat.unravel(x, params))[0]
        return loss.astype(dtype), values(flat.unravel(z, params))[1]

    x = jax.ShapeDtypeStruct((flat.size(params),), dtype)
    return programs.stage(both, x, x, differentiable=True)


def make_oracle(model: Staged, penalty: Penalty, x: Vec) -> Oracle:
    """The oracle of a `Setting`, from what `combine` gave, for arguments like these."""
    y, rows = penalty.multipliers, surface.blank_rows(x)
    is_small = len(x) + len(y) <= LARGEST_DENSE
    return Oracle(
        model.derive("evaluation", _with_jacobian if is_small else _evaluate, penalty, x),
        model.attempt("curvature", _curvature, penalty, x, rows),
        products=None if is_small else model.derive("products", _products, x, x, y),
    )


def linearise(model: Staged, x: Vec) -> tuple[Sample, Callable[[Vec], Vec]]:
    """The sample without J, and the function y ↦ Jᵀy."""
    (loss, values), vjp = jax.vjp(model.inline, x, x)
    one = jnp.ones_like(loss)
    return Sample(loss, values, vjp((one, values))[0]), lambda y: vjp((one, y))[1]


def _evaluate(model: Staged, penalty: Penalty, x: Vec) -> Evaluation:
    return penalty.evaluation(*linearise(model, x))


def _with_jacobian(model: Staged, penalty: Penalty, x: Vec) -> Evaluation:
    sample, vjp = linearise(model, x)
    jacobian = jax.vmap(vjp)(jnp.eye(len(sample.values), dtype=x.dtype))
    return penalty.evaluation(sample._replace(jacobian=jacobian))


def _curvature(model: Staged, penalty: Penalty, x: Vec, rows: Vec) -> Vec:
    return surface.exact_products(lambda x: _evaluate(model, penalty, x).grad, x, rows)


def _products(model: Staged, x: Vec, v: Vec, y: Vec) -> tuple[Vec, Vec]:
    """Jv and Jᵀy. The first transposes the second, since a ``custom_vjp`` has no forward mode."""
    transposed, jvp = jax.vjp(linearise(model, x)[1], y)
    return jvp(v)[0], transposed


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
    """Refuses args of the loss that would become the ``axis`` or ``ord`` of a JAX function."""
    for parameter in list(signature.parameters.values())[1 : 1 + count]:
        if parameter.default is not parameter.empty:
            raise TypeError(f"one would become its {parameter.name!r}")


def _checked(value: Any, name: str) -> ArrayTree:
    """What a constraint returned, with a list of numbers as one array, as in SciPy."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(value)]
    dtypes: list[Any] = [None] if value is None else [leaf.dtype for leaf in leaves]
    for dtype in dtypes:
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"{name} must return real floating-point numbers, got {dtype}. Return the quantity "
                "and not a comparison: Constraint(lambda x: x[0], lower=1) for x[0] >= 1."
            )
    if type(value) in (list, tuple) and all(
        getattr(x, "ndim", type(x) is not float) == 0 for x in value
    ):
        return jnp.array(leaves)
    return jax.tree.map(jnp.asarray, value)
