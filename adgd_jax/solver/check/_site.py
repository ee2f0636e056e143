"""The point that a check examines, and how a probe near it is placed and read."""

import copy
import operator

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.prox import _separable
from adgd_jax.solver import probes
from adgd_jax.solver.check._state import Calibration, Check
from adgd_jax.solver.objective import Iterate, Objective
from adgd_jax.solver.watch import Path

# This keeps the seeds of different steps apart.
_SEEDS_PER_STEP = 64


class Site:
    """The point x that is examined. Its trees are real, and in at least float32.

    Attributes:
        x: The params.
        grad: The gradient of f.
        residual: The stationarity residual, which is the gradient if there is no h.
        lower: The lower corner of the box around x in which f + h is smooth.
        upper: The upper corner.
        l2: Each entry's L2 penalty, which adds to its curvature.
        active: The active set: entries that a bound or a kink holds. They are never probed.
        coupled: The entries that an operator which is not separable acts on, if there is one.
        start: The params that the run began at.
        anchor: The `Path`'s field of that name, as are ``extent`` and ``saw_large_error``.
        eps: The machine epsilon ε of the params, or of their coarsest leaf.
        precision_ratios: Each leaf's own ε^¾ over that one's: 1, unless it is finer.
        typical: The size that an entry's steps and errors are relative to: |x|, but see
            `_precision` for a finer leaf.
        signal_limit: The largest signal that may justify a tolerance; ordinarily infinite.
        rounding: The relative error that is allowed in each of them, ε^¾.
        relative_step: The usual finite-difference step over |x|. It is √ε, which balances the
            truncation error of a forward difference against its rounding error.
        usual_fraction: The allowed error over that step, which is a tolerance over its signal.
    """

    def __init__(
        self, objective: Objective, point: Iterate, start: ArrayTree, path: Path, steps: jax.Array
    ) -> None:
        self.objective, self.point, self.steps = objective, point, steps
        self.x, self.residual, self.grad = map(
            _tree.to_real, (point.params, point.stationarity, point.grad)
        )
        self.start, self.anchor = _tree.to_real(start), _tree.to_real(path.anchor)
        self.extent, self.saw_large_error = path.extent, path.saw_large_error
        self.size, self.dtype = optax.tree.size(self.x), _tree.scalar_dtype(self.x)
        self.eps = _tree.epsilon(point.params)
        self.rounding, self.relative_step = _tree.rounding(self.eps), float(self.eps**0.5)
        self.usual_fraction = self.rounding / self.relative_step
        self.precision_ratios = jax.tree.map(self._precision_ratio, point.params)
        self.typical = jax.tree.map(
            operator.mul, self.precision_ratios, jax.tree.map(jnp.abs, self.x)
        )
        self.signal_limit = self.full(jnp.inf)
        self.lower, self.upper, self.l2 = map(self.full, (-jnp.inf, jnp.inf, 0))
        self.active = jax.tree.map(lambda x: x != x, self.x)  # False, with the sharding of x.
        self.coupled = None
        prox = objective.prox
        if prox is not None and _separable.is_separable(prox, point.params):
            terms = _separable.terms(prox, self.x)
            face = _separable.face(terms, self.x, self.grad)
            self.lower, self.upper, self.l2 = face.lower, face.upper, terms.l2
            self.active = jax.tree.map(
                _is_held, face.active, self.grad, terms.l1, face.lower, face.upper
            )
        elif prox is not None:
            self.coupled = jax.tree.map(jnp.not_equal, self.residual, self.grad)
            self.active = jax.tree.map(
                lambda coupled, residual: coupled & (residual == 0), self.coupled, self.residual
            )

    def _precision_ratio(self, leaf: jax.Array) -> float | tuple[float, float]:
        ratio = _tree.rounding(_tree.epsilon(leaf)) / self.rounding
        return (ratio, ratio) if jnp.iscomplexobj(leaf) else ratio

    def calibrated(self, calibration: Calibration) -> "Site":
        """This site, with what the first probe has measured."""
        site = copy.copy(self)
        site.typical, site.signal_limit = calibration
        return site

    def full(self, value: float) -> ArrayTree:
        """A tree like x, filled with ``value``."""
        return jax.tree.map(lambda x: jnp.full_like(x, value), self.x)

    def displaced(self, offset: ArrayTree) -> ArrayTree:
        """The params of the feasible point nearest to x + ``offset``."""

        def of_leaf(x: jax.Array, step: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.clip(jnp.where(jnp.isfinite(x + step), x + step, x), lower, upper)

        moved = jax.tree.map(of_leaf, self.x, offset, self.lower, self.upper)
        params = _tree.from_real(moved, self.point.params)
        return params if self.coupled is None else self.objective.project(params)

    def secant_pair(self, probe: Iterate) -> tuple[ArrayTree, ArrayTree]:
        """The step s to ``probe``, and the change y of the gradient outside the active set.

        For a short step, y is the Hessian-vector product Hs by a finite difference.
        """
        s = _tree.subtract(_tree.to_real(probe.params), self.x)

        def of_leaf(
            new: jax.Array, old: jax.Array, l2: jax.Array, s: jax.Array, active: jax.Array
        ) -> jax.Array:
            return jnp.where(active, 0, new - old + l2 * s)

        y = jax.tree.map(of_leaf, _tree.to_real(probe.grad), self.grad, self.l2, s, self.active)
        return s, y

    def value_change(self, probe: Iterate) -> jax.Array:
        """The change of f + h from x to ``probe``."""
        return (probe.value - self.point.value).astype(self.dtype)

    @property
    def abs_value(self) -> jax.Array:
        """|f + h| at x."""
        return jnp.abs(self.point.value).astype(self.dtype)

    @property
    def value_rounding(self) -> jax.Array:
        """The rounding error that any value near x may have.

        What a coarser leaf adds to it is not assumed, since the check measures that as noise.
        """
        eps = _tree.epsilon((self.point.value, self.point.residual))
        return _tree.rounding(eps) * self.abs_value

    def value_noise(self, check: Check) -> jax.Array:
        """The largest change of the value that rounding and the measured noise can explain."""
        return self.value_rounding + check.gradient.noise

    def random(self, seed: jax.Array) -> ArrayTree:
        """A random direction, which differs from step to step."""
        return probes.random_like(self.x, seed + _SEEDS_PER_STEP * self.steps)


def _is_held(
    active: jax.Array, grad: jax.Array, l1: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """``active``, less the entries on a bound with a zero gradient, which may lie on a plateau."""
    return active & ((grad != 0) | (l1 > 0) | (lower == upper))
