"""The cost, its gradient and the linear model at a point, from the residuals and their Jacobian."""

import functools
from typing import Any, NamedTuple

import numpy as np

from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.fitting import jacobian, robust
from adgd_jax.fitting.factorisations import column_norms, triangular_factor
from adgd_jax.fitting.trust_region import Model
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.inputs import programs
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop.iterate import Evaluation


class Linearisation(NamedTuple):
    """The ``extra`` of an evaluation.

    Attributes:
        model: The linear model of the residuals.
        norms: Those of the Jacobian's columns.
        length: That of the residuals.
    """

    model: Model
    norms: Vec
    length: Scalar


def make(linearise: Staged, terms: Terms | None, loss: Any, scale: Scalar, x: Vec) -> object:
    """The ``evaluate`` of a `state.Oracle`. For NumPy's ``x``, only ``linearise`` is compiled."""
    if not isinstance(x, np.ndarray):
        return programs.stage(functools.partial(_evaluate, linearise, terms, loss, scale), x)
    values, zero = linearise.shapes[0], x.dtype.type()
    rows = np.empty((min(values.size, len(x)), len(x)), x.dtype)
    extra = Linearisation(Model(rows, rows[:, 0]), x, zero)
    inputs = programs.on_device(linearise), terms, loss, float(scale)
    evaluate: Any = np.errstate(all="ignore")(functools.partial(_evaluate, *inputs))
    evaluate.shapes = Evaluation(values.dtype.type(), x, extra=extra)
    return evaluate


def _evaluate(
    linearise: Staged, terms: Terms | None, loss: Any, scale: Scalar, x: Vec
) -> Evaluation:
    values, columns = jacobian.evaluate(linearise, x, terms)
    xp, dtype = namespace(values), flat.ravel(x).dtype
    cost = robust.cost(loss, scale, values)
    if loss != "linear":
        # These weights give a model that lies above the cost, so its steps are safe far away too.
        roots = xp.sqrt(robust.weights(loss, scale, values)[0])
        values, columns = roots * values, roots[None] * columns
    triangle = triangular_factor(xp.dense.concatenate([columns, values[None]])).astype(dtype)
    model, norms = (
        Model(triangle[: len(columns), :-1], triangle[: len(columns), -1]),
        column_norms(triangle),
    )
    grad = flat.unravel(xp.matmul(columns, values), x)
    return Evaluation(cost, grad, extra=Linearisation(model, norms[:-1], norms[-1]))
