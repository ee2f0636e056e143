"""The state of a check: its phase, and what each of its tests has measured so far."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.objective import Iterate

# The tolerance of an entry for which no probe has justified one. No residual is within it.
NO_TOLERANCE = -1


class Phase(enum.IntEnum):
    """What the next probe is for; from ``PASSED`` on, the verdict.

    Attributes:
        NEAR: The gradient test's probe at x + s.
        FAR: Its probe at x + 2s.
        CURVATURE: A Hessian-vector product for the Newton test.
        MOVE: A trial of a point that may be better than x.
        BRACKET: The plateau test's probe on one side of x.
        SCAN: Its search for the edge of a flat region.
        PASSED: x is as accurate as rounding allows.
        FAILED: It has not been shown to be.
        MOVED: The last probe is a better point.
        PLATEAU: The loss has levelled out without a minimum.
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


class Calibration(NamedTuple):
    """The `Site`'s attributes of these names, where the leaves differ in precision."""

    typical: ArrayTree
    signal_limit: ArrayTree


class GradientState(NamedTuple):
    """What the gradient test has measured. A round is a near probe and a far one.

    Attributes:
        round: The rounds so far.
        step_sizes: Each entry's finite-difference step.
        s: The step to the last near probe.
        y: The change of the gradient there.
        value_change: The change of the value there.
        tolerance: The largest residual that each entry may have, or `NO_TOLERANCE`.
        signal: |y| in the last round, or zero where that is not finite.
        failures: How many entries failed in that round.
        noise: The noise in the value.
        noisy: Whether noise hid an entry's gradient, or the gradient disagrees with the values.
    """

    round: jax.Array
    step_sizes: ArrayTree
    s: ArrayTree
    y: ArrayTree
    value_change: jax.Array
    tolerance: ArrayTree
    signal: ArrayTree
    failures: jax.Array
    noise: jax.Array
    noisy: jax.Array


class NewtonState(NamedTuple):
    """The Newton step, as far as conjugate gradients have found it.

    Attributes:
        iteration: The directions measured so far.
        directions: The newest of them, as rows s that are scaled to ⟨s, Hs⟩ = 1.
        hvps: Their Hessian-vector products Hs.
        step: The Newton step within the span of all the directions.
        residual: The gradient that it would leave.
        flat: Whether a direction had no positive curvature beyond the error of measuring it.
        unresolved: Whether one had a real slope, and too little curvature to tell the step's size.
        error: The size of the step relative to x, which estimates the relative error of x.
    """

    iteration: jax.Array
    directions: ArrayTree
    hvps: ArrayTree
    step: ArrayTree
    residual: ArrayTree
    flat: jax.Array
    unresolved: jax.Array
    error: jax.Array


class PlateauState(NamedTuple):
    """The search for the edge of a flat region along a segment from x, and the bracket before it.

    Attributes:
        probes: The distant probes so far; once bisection has begun, its probes.
        inside: The farthest fraction of the segment that is known to be flat.
        outside: The nearest that is known not to be; infinite until one is found.
        edge_slope: The size of the last slope that was not zero.
        steepest: The largest slope, or rise of the value, seen outside.
        underflows: Whether a slope has been too small for its distance from the flat region.
        side_curvature: ⟨s, y⟩ on the first side of the bracket; zero before that.
    """

    probes: jax.Array
    inside: jax.Array
    outside: jax.Array
    edge_slope: jax.Array
    steepest: jax.Array
    underflows: jax.Array
    side_curvature: jax.Array


class Check(NamedTuple):
    """A check under way.

    Attributes:
        phase: A `Phase`.
        offset: The step from x to the next probe.
        fallback: The phase that follows if a ``MOVE`` finds no better point.
        probe: The last probe.
        evals: The probes so far.
        calibration: ``None`` unless the leaves differ in precision.
        gradient: The state of the first test.
        newton: That of the second.
        plateau: That of the third.
    """

    phase: jax.Array
    offset: ArrayTree
    fallback: jax.Array
    probe: Iterate
    evals: jax.Array
    calibration: Calibration | None
    gradient: GradientState
    newton: NewtonState
    plateau: PlateauState


def select_phase(
    *cases: tuple[jax.Array | bool, Phase | jax.Array], default: Phase | jax.Array
) -> jax.Array:
    """The phase of the first pair (condition, phase) whose condition holds, as ``jnp.select``."""
    selected = jnp.int32(default)
    for condition, phase in reversed(cases):
        selected = jnp.where(condition, jnp.int32(phase), selected)
    return selected


def count_true(mask: ArrayTree) -> jax.Array:
    """How many entries are true."""
    return _tree.add_leaves(jax.tree.map(lambda leaf: jnp.sum(leaf, dtype=jnp.float32), mask))


def all_zero(tree: ArrayTree) -> jax.Array:
    """Whether every entry is zero."""
    return _tree.every(lambda leaf: leaf == 0, tree)
