"""What a check knows: of the point that it examines, and from its probes so far."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.prox import _separable
from adgd_jax.solver.objective import Iterate, Objective
from adgd_jax.solver.watch import Path


class Phase(enum.IntEnum):
    """What the next probe is for; from ``PASSED`` on, the verdict.

    ``MOVED`` means that the last probe is a better point, and ``PLATEAU`` that the loss has
    levelled out with no minimum to show for it.
    """

    NEAR = 0
    FAR = 1
    CURVATURE = 2
    MOVE = 3
    BRACKET = 4
    SCAN = 5
    PASSED = 6
    FAILED = 7
    MOVED = 8
    PLATEAU = 9


class Site:
    """The point x that is examined. Its trees are real, and in at least float32.

    Attributes:
        x: The params.
        v: The stationarity residual.
        lower: The lower corner of the box around x in which f + h is smooth.
        upper: The upper corner.
        resting: The entries that a bound or a kink holds in place. They are never probed.
        coupled: The entries that an operator which is not separable acts on, if there is one.
        eps: The machine epsilon of the params.
    """

    def __init__(
        self, objective: Objective, point: Iterate, start: ArrayTree, path: Path, steps: jax.Array
    ) -> None:
        self.objective, self.point, self.steps = objective, point, steps
        self.x, self.v, self.grad = map(
            _tree.to_real, (point.params, point.stationarity, point.grad)
        )
        self.start, self.anchor = _tree.to_real(start), _tree.to_real(path.anchor)
        self.extent, self.doubted = path.extent, path.doubted
        self.size, self.eps = optax.tree.size(self.x), _tree.epsilon(point.params)
        self.dtype = _tree.scalar_dtype(self.x)
        self.lower, self.upper, self.l2 = map(self.constant, (-jnp.inf, jnp.inf, 0))
        self.resting = jax.tree.map(lambda x: x != x, self.x)
        self.coupled = None
        prox = objective.prox
        if prox is not None and _separable.is_separable(prox, point.params):
            terms = _separable.terms(prox, self.x)
            self.lower, self.upper, _, _, resting = _separable.face(terms, self.x, self.grad)
            self.l2 = terms.l2
            # An entry with no gradient at all may lie on a plateau, bound or not.
            self.resting = jax.tree.map(
                lambda rests, g, l1, low, high: rests & ((g != 0) | (l1 > 0) | (low == high)),
                *(resting, self.grad, terms.l1, self.lower, self.upper),
            )
        elif prox is not None:
            self.coupled = jax.tree.map(jnp.not_equal, self.v, self.grad)
            self.resting = jax.tree.map(lambda c, v: c & (v == 0), self.coupled, self.v)

    def constant(self, value: float) -> ArrayTree:
        """A tree like x."""
        return jax.tree.map(lambda x: jnp.full_like(x, value), self.x)

    def displaced(self, offset: ArrayTree) -> ArrayTree:
        """The params of the feasible point nearest to x + ``offset``."""
        moved = jax.tree.map(
            lambda x, d, *box: jnp.clip(jnp.where(jnp.isfinite(x + d), x + d, x), *box),
            *(self.x, offset, self.lower, self.upper),
        )
        params = _tree.from_real(moved, self.point.params)
        return params if self.coupled is None else self.objective.project(params)

    def pair(self, probe: Iterate) -> tuple[ArrayTree, ArrayTree]:
        """The step s to ``probe``, and the change y of the gradient."""
        s = _tree.subtract(_tree.to_real(probe.params), self.x)
        y = jax.tree.map(
            lambda new, old, l2, s, rests: jnp.where(rests, 0, new - old + l2 * s),
            *(_tree.to_real(probe.grad), self.grad, self.l2, s, self.resting),
        )
        return s, y

    def change(self, probe: Iterate) -> jax.Array:
        """The change of f + h."""
        return (probe.value - self.point.value).astype(self.dtype)

    @property
    def magnitude(self) -> jax.Array:
        """|f + h|."""
        return jnp.abs(self.point.value).astype(self.dtype)

    @property
    def value_rounding(self) -> jax.Array:
        """The rounding that any value may have."""
        return _tree.rounding(self.point.value_eps) * self.magnitude

    def value_noise(self, check: "Check") -> jax.Array:
        """The change of the value that may be only rounding."""
        return self.value_rounding + check.gradient.noise

    def random(self, seed: jax.Array) -> ArrayTree:
        """A number of either sign and a size from ½ to 1 for each entry, by an integer hash."""

        def of_leaf(index: int, x: jax.Array) -> jax.Array:
            # The zeros give it the sharding of x.
            z = jnp.zeros_like(x, jnp.uint32) + jnp.arange(x.size, dtype="uint32").reshape(x.shape)
            z += (seed + 64 * self.steps + index + 1).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
            for factor in (0x85EBCA6B, 0xC2B2AE35):
                z = (z ^ (z >> 16)) * jnp.uint32(factor)
            uniform = (z >> 8).astype(x.dtype) / 2**24 - 0.5
            return uniform + jnp.where(uniform < 0, -0.5, 0.5)

        leaves, structure = jax.tree.flatten(self.x)
        return jax.tree.unflatten(structure, [of_leaf(1009 * i, x) for i, x in enumerate(leaves)])


class Gradient(NamedTuple):
    """What the test of each entry's gradient has found.

    Attributes:
        round: The pairs of probes so far.
        lengths: How far each entry is probed.
        s: The step to the last near probe.
        y: The change of the gradient there.
        change: That of the value.
        tolerance: What each entry's residual may be; negative while that is unknown.
        response: How much each entry's gradient changed in the last round.
        failing: How many entries failed in that round.
        noise: The noise in the value.
        noisy: Whether noise hid an entry's gradient, or the gradient disagrees with the values.
    """

    round: jax.Array
    lengths: ArrayTree
    s: ArrayTree
    y: ArrayTree
    change: jax.Array
    tolerance: ArrayTree
    response: ArrayTree
    failing: jax.Array
    noise: jax.Array
    noisy: jax.Array


class Newton(NamedTuple):
    """The Newton step, as far as conjugate directions have found it.

    Attributes:
        count: The directions so far.
        steps: The newest of them, as rows with ⟨s, y⟩ = 1.
        grad_changes: Their y.
        step: The Newton step within their span.
        residual: The gradient that it would leave.
        flat: Whether a direction had no positive curvature beyond rounding.
        unresolved: Whether one had too little to tell how far its slope leads.
        error: The relative size of the step.
    """

    count: jax.Array  # type: ignore[assignment]
    steps: ArrayTree
    grad_changes: ArrayTree
    step: ArrayTree
    residual: ArrayTree
    flat: jax.Array
    unresolved: jax.Array
    error: jax.Array


class Scan(NamedTuple):
    """The search for the edge of a flat region, along a segment from x.

    Attributes:
        count: The probes so far.
        inside: The farthest share of the segment that is known to be flat.
        outside: The nearest that is known not to be; infinite until one is found.
        edge_slope: The slope there.
        steepest: The largest slope seen.
        vanishes: Whether a slope has been too small for its distance from the flat region.
        rise: ⟨s, y⟩ on the first side of a bracket; zero before that.
    """

    count: jax.Array  # type: ignore[assignment]
    inside: jax.Array
    outside: jax.Array
    edge_slope: jax.Array
    steepest: jax.Array
    vanishes: jax.Array
    rise: jax.Array


class Check(NamedTuple):
    """A check under way.

    Attributes:
        phase: A `Phase`.
        offset: The next probe, less x.
        otherwise: The phase that follows if a ``MOVE`` finds no lower value.
        probe: The last probe.
        evals: The probes so far.
    """

    phase: jax.Array
    offset: ArrayTree
    otherwise: jax.Array
    probe: Iterate
    evals: jax.Array
    gradient: Gradient
    newton: Newton
    scan: Scan


def first(
    *cases: tuple[jax.Array | bool, Phase | jax.Array], otherwise: Phase | jax.Array
) -> jax.Array:
    """The phase of the first case that holds."""
    phase = jnp.int32(otherwise)
    for condition, then in reversed(cases):
        phase = jnp.where(condition, jnp.int32(then), phase)
    return phase


def count(mask: ArrayTree) -> jax.Array:
    """How many entries are true."""
    return _tree.add_leaves(jax.tree.map(lambda m: jnp.sum(m, dtype=jnp.float32), mask))
