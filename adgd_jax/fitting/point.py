"""The derivatives of a problem at a fitted point, and the spread that they give."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.fitting import compression, covariance, jacobian, robust
from adgd_jax.fitting.compression import Linear
from adgd_jax.fitting.covariance import ROUNDINGS, Face, Spread
from adgd_jax.fitting.factorisations import column_norms
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.constraints import given, model
from adgd_jax.solver.inputs import mistakes
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import drivers

# A constraint within this many standard errors of its limit is active.
_TOUCHING = 1e-3


class Reading(NamedTuple):
    """What the derivatives show.

    Attributes:
        spread: The covariance.
        values: What the function gives.
        distance: About how far the stationary point is, in standard errors.
        rounding: How much rounding the parameters and the data changes each residual.
        counted: Whether each counts.
        freedom: The degrees of freedom of the variance; infinite if that is known.
    """

    spread: Spread
    values: Vec
    distance: Scalar
    rounding: Vec = None
    counted: Vec = None
    freedom: Scalar = np.float32(math.inf)


class _Limits(NamedTuple):
    """The constraints at the point: c, its Jacobian, and how far it is inside each limit."""

    function: Staged
    normals: Vec
    above: Vec
    below: Vec
    size: Vec


class Point:
    """A problem at ``params``. Its vectors follow their leaves, and are NumPy's unless traced.

    Attributes:
        x: The params.
        lower: Their lower bounds.
        upper: Their upper bounds.
        held: Whether each rests on one.
    """

    def __init__(self, problem: Problem, params: ArrayTree) -> None:
        self.problem, limits = problem, _constraints(problem) if problem.is_constrained else None
        inputs = params, problem.function, problem.box, problem.scale, limits
        self.space = space = Space(params, not drivers.is_tracing(inputs))
        self.params = space.arrays(params)
        self._packed, self._terms = space.pack(self.params), space.terms(problem.box)
        self._order = np.argsort(space.order())
        self.x = x = flat.ravel(self._packed)[self._order]
        self.xp = xp = namespace(x)
        self.lower, self.upper = xp.zeros_like(x) - math.inf, xp.zeros_like(x) + math.inf
        if self._terms is not None:
            self.lower, self.upper = (flat.ravel(side)[self._order] for side in self._terms[:2])
        self.held = (x <= self.lower) | (x >= self.upper)
        self._limits = None
        if limits is not None:
            values, columns = self.linearised(limits[0])
            lower, upper = (xp.asarray(side, x.dtype) for side in limits[1:])
            size = abs(values) + xp.times(abs(columns).T, abs(x))
            self._limits = _Limits(limits[0], columns.T, values - lower, upper - values, size)

    def linearised(self, function: Staged, jac: jacobian.Jac = None) -> tuple[Vec, Vec]:
        """The values of ``function``, and the columns of its Jacobian."""
        linearise = jacobian.stage(function, jac, self.space, self._packed)
        values, columns = jacobian.evaluate(linearise, self._packed, self._terms)
        return values, columns[self._order]

    def of_first_order(self) -> Linear:
        """The residuals and their Jacobian, which a plain call does not form if it is large."""
        xp, function, jac = self.xp, self.problem.function, self.problem.jac
        is_large = compression.is_too_large(function.shapes.size, len(self.x))
        if is_large and self.space.on_host and not callable(jac):
            free = xp.where(self.held, 0, self.x)
            if found := compression.linearise(self.problem, self.params, free):
                return found
        values, columns = self.linearised(function, jac)
        sizes = xp.times(abs(xp.where(self.held[:, None], 0, columns)).T, abs(self.x))
        return Linear(values, columns, xp.times(columns, self.problem.slopes(values)), sizes)

    def of_residuals(self, is_absolute: bool, counted: Vec = True, data: Vec = 0) -> Reading:
        """s²(JᵀJ)⁺, for the residuals that are ``counted``, from ``data`` of these sizes.

        s² is 1 if their unit ``is_absolute``. But it is never less than their rounding explains.
        """
        xp, problem = self.xp, self.problem
        values, columns, grad, sizes = self.of_first_order()
        counted = xp.dense.broadcast_to(counted, values.shape)
        loss, scale = problem.loss or "linear", xp.asarray(problem.scale, values.dtype)
        typical = xp.norm(self.problem.slopes(values)) / len(values) ** 0.5
        face = self._face(typical * xp.divide(1, column_norms(columns.T)))
        spread = covariance.of_jacobian(columns, face)
        variance = robust.variance(loss, scale, values, counted, spread.rank)
        freedom = xp.total(counted) - spread.rank
        if is_absolute and loss == "linear":
            variance, freedom = xp.asarray(1, values.dtype), freedom + math.inf
        sizes = xp.maximum(sizes, xp.asarray(data, values.dtype))
        rounding = xp.epsilon(self.x) * xp.maximum(sizes, self._effect_of_data(values))
        rounding = rounding if self.space.on_host else jax.lax.stop_gradient(rounding)
        variance = xp.maximum(
            variance, xp.like(xp.dot(rounding, rounding), variance) + xp.tinies(values)
        )
        spread = spread._replace(
            variance=xp.where(xp.all_finite(values), spread.variance * variance, math.nan)
        )
        distance = self._distance(spread, face, grad, spread.variance)
        return Reading(spread, values, distance, rounding, counted, freedom)

    def of_likelihood(self, is_sandwich: bool = False) -> Reading:
        """The inverse Hessian of the sum of the function's values, or of its Lagrangian."""
        xp, x, limits, function = self.xp, self.x, self._limits, self.problem.function
        eye, ones = xp.dense.eye(len(x), dtype=x.dtype), np.ones(function.shapes.size, x.dtype)
        values, grad, hessian = self._products(function, ones, x, eye)
        norms = xp.sqrt(abs(hessian.diagonal()))
        face = self._face(xp.divide(1, norms))
        terms = [(function, ones)]
        if limits is not None:
            terms += [(limits.function, face.multipliers(face.units(norms), grad))]
            hessian = hessian + self._products(*terms[1], x, eye)[2]

        def measure(basis: Vec, multiple: float) -> Vec:
            step = xp.times(basis.T, xp.times(basis, xp.where(self.held, 0, grad)))
            noise = 4 * ROUNDINGS * xp.epsilon(x) * x * xp.random_like(x, int(10 * multiple))
            moved = xp.where(self.held, x, xp.clip(x - step + noise, self.lower, self.upper))
            at = x if multiple == 1 else moved
            products = sum(self._products(*term, at, multiple * basis)[2] for term in terms)
            return xp.matmul(xp.where(self.held[None], 0, products), basis.T) / multiple

        bread = covariance.of_hessian(hessian, face, measure)
        spread = covariance.sandwich(bread, self.linearised(function)[1]) if is_sandwich else bread
        return Reading(spread, values, self._distance(bread, face, grad, spread.variance))

    def _products(self, function: Staged, *inputs: Vec) -> list[Vec]:
        params = self.params

        def rule(function: Staged, weights: Vec, x: Vec, basis: Vec) -> tuple[Vec, Vec, Vec]:
            def total(x: Vec) -> Scalar:
                return jnp.sum(weights * function.inline(flat.unravel(x, params))).astype(x.dtype)

            has_reverse = mistakes.is_differentiable(total, x, reverse=True)
            grad = (jax.grad if has_reverse else jax.jacfwd)(total)
            if mistakes.is_differentiable(grad, x, reverse=False):
                slopes, products = jax.vmap(lambda v: jax.jvp(grad, (x,), (v,)), 0, (None, 0))(
                    basis
                )
            else:
                slopes, pull = jax.vjp(grad, x)
                (products,) = jax.vmap(pull)(basis)
            return function.inline(flat.unravel(x, params)), slopes, products

        on_host = self.space.on_host
        staged = function.derive("products", rule, *inputs, differentiable=not on_host)
        return list(map(self.xp.dense.asarray, (staged if on_host else staged.inline)(*inputs)))

    def _face(self, errors: Vec) -> Face:
        """The bounds and the constraints that are active, for parameters with such ``errors``."""
        if (limits := self._limits) is None:
            return Face(None if self._terms is None else self.held)
        xp = self.xp
        reach = _TOUCHING * column_norms((limits.normals * xp.where(self.held, 0, errors)[None]).T)
        reach = xp.maximum(reach, xp.epsilon(self.x) ** (2 / 3) * limits.size)
        is_active = xp.minimum(limits.above, limits.below) <= reach
        return Face(self.held, xp.where(is_active[:, None], limits.normals, 0))

    def _distance(self, spread: Spread, face: Face, grad: Vec, variance: Scalar) -> Scalar:
        """The Newton step in standard errors, beyond what the parameters' last digits explain."""
        xp, x, units, parts = self.xp, self.x, spread.units, []
        if (limits := self._limits) is not None:
            y = face.multipliers(units, grad)
            lengths = column_norms((limits.normals * units[None]).T)
            grad = grad + xp.times(limits.normals.T, y)
            # A multiplier may pull only towards a limit that is met.
            gap = xp.where(y > 0, limits.below, limits.above)
            pulls_inside = gap > abs(xp.minimum(limits.above, limits.below))
            excess = xp.maximum(-xp.minimum(limits.above, limits.below), 0)
            parts = [xp.where(pulls_inside, y * lengths, 0), xp.divide(excess, lengths)]
        is_blocked = ((x <= self.lower) & (grad >= 0)) | ((x >= self.upper) & (grad <= 0))
        # Along a hidden direction, or off a bound, the step is at least this long.
        parts += [xp.where(is_blocked, 0, grad * units) / len(x) ** 0.5]
        parts += [xp.times(spread.rows, xp.where(self.held, 0, grad))]
        length = xp.dense.stack([xp.norm(part) for part in parts]).max()
        allowed = xp.epsilon(x) ** 0.75 * xp.norm(x / units)
        return xp.where(length <= allowed, 0, length / xp.sqrt(variance))

    def _effect_of_data(self, values: Vec) -> Vec:
        """How far the residuals move with the data, whose digits a traced call cannot check."""
        function = self.problem.function
        if self.space.on_host or values.dtype == np.float64:
            return self.xp.zeros_like(values)
        function, params = jax.lax.stop_gradient((function, self.params))
        chosen = {
            place: jnp.asarray(array)
            for place, array in enumerate(function.data)
            if mistakes.floating(array) and array.size >= max(len(values), 2)
        }

        def of_data(chosen: dict[int, jax.Array]) -> jax.Array:
            data = [chosen.get(place, array) for place, array in enumerate(function.data)]
            return dataclasses.replace(function, data=data).inline(params)

        if not mistakes.is_differentiable(of_data, chosen, reverse=False):
            return jnp.zeros_like(values)
        changes = jax.tree.map(jnp.multiply, chosen, self.xp.random_like(chosen, 0))
        return jnp.nan_to_num(abs(jax.jvp(of_data, (chosen,), (changes,))[1]), posinf=0)


def _constraints(problem: Problem) -> tuple[Staged, Vec, Vec] | None:
    """The constraints as one vector, and its lower and its upper limit; if it has any entry."""
    entries = given.read(problem.constraints)
    traced = model.trace(entries, problem.given)
    if not flat.size(traced.shapes):
        return None
    function = jacobian.trace(traced.inline, problem.given.params, "a constraint")
    return function, *given.limits(entries, traced.shapes)
