"""The state of a check."""

from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.stopping import directions
from adgd_jax.solver.stopping.directions import Search
from adgd_jax.solver.stopping.probes import Basis
from adgd_jax.solver.stopping.site import Site


class Phase:
    """What the next evaluation is for. From ``PASSED`` on, there is none."""

    ZEROS = 0  # The point with exact zeros where entries tend to zero.
    NOISE = 1
    DIRECTION = 2
    NEWTON = 3
    DOWNHILL = 4  # A step along a direction that has no positive curvature.
    PASSED = 5
    FAILED = 6  # The point is no minimum, and nothing will improve it.
    AGAIN = 7  # Another round should follow.
    UNFINISHED = 8  # The method should go on.


class Round(NamedTuple):
    """What a round has measured.

    Attributes:
        basis: The curved directions.
        allowed: The slope that noise explains along each.
        newton: The Newton step in their span.
        curved: How many there have been.
        free: The entries that they may move.
        excess: The sum of the squares of their slopes beyond what is allowed.
        outreach: The length of the Newton step, over that of the probes.
        distant: Whether a probe was long, so that the loss need not be quadratic over it.
        astray: Whether it was measured too far from the minimum to hold there.
        imprecise: Whether the noise leaves more error than may pass.
        loud: Whether it is far above what rounding x explains.
        progress: ⟨r, H⁻¹r⟩ at the first direction of conjugate gradients.
        tolerance: The 2-norm of the gradient that noise explains.
        coupled_noise: The 2-norm of the noise in the entries that an operator couples.
    """

    basis: Basis
    allowed: Vec
    newton: Vec
    curved: Scalar
    free: Vec
    excess: Scalar
    outreach: Scalar
    distant: Scalar
    astray: Scalar
    imprecise: Scalar
    loud: Scalar
    progress: Scalar
    tolerance: Scalar
    coupled_noise: Scalar


class Check(NamedTuple):
    """The state of a check.

    Attributes:
        phase: A `Phase`.
        round: This round's measurements.
        search: The probe under way.
        step: The multiple to try of the Newton step, or of a direction that leads downhill.
        finding: The `Finding` that ended the round's directions.
        downhill: Whether the search's direction, which is not curved, may lead downhill.
        certain: Whether it does beyond doubt.
        ways: How far down the list of such directions the check has got.
        rounds: The rounds so far, which seed the random directions.
        noisy: Whether the second sample of noise is what a Newton step left.
        cause: A `Cause`: what the check has found so far.
        concerned: The entries that it concerns.
    """

    phase: Scalar
    round: Round
    search: Search
    step: Scalar
    finding: Scalar
    downhill: Scalar
    certain: Scalar
    ways: Scalar
    rounds: Scalar
    noisy: Scalar
    cause: Scalar
    concerned: Vec


class Told(NamedTuple):
    """What follows from an evaluation.

    Attributes:
        check: The new state.
        moves: Whether the evaluated point becomes the centre.
        settled: Whether the slopes along the curved directions are within their noise there.
    """

    check: Check
    moves: Scalar
    settled: Scalar


def init(site: Site) -> Check:
    """The state before any check."""
    xp, x = site.xp, site.x
    rows = max(xp.size(x), 1) if site.has_rows else 1
    zero, no, count = xp.asarray(0, xp.scalar_dtype(x)), xp.asarray(False), xp.asarray(0, "int32")
    steps, changes, noise = (xp.zero_rows(x, number) for number in (rows, rows, 2))
    measured = Round(
        basis=Basis(steps, changes, xp.zeros_like(x), noise, zero, zero, zero),
        allowed=xp.dense.zeros(rows, zero.dtype),
        newton=xp.zeros_like(x),
        curved=count,
        free=x != x,
        **dict.fromkeys(["excess", "outreach", "progress", "tolerance", "coupled_noise"], zero),
        **dict.fromkeys(["distant", "astray", "imprecise", "loud"], no),
    )
    return Check(
        phase=count + Phase.UNFINISHED,
        round=measured,
        search=directions.begin(site, xp.zeros_like(x), 0),
        step=zero,
        concerned=x != x,
        **dict.fromkeys(["finding", "ways", "rounds", "cause"], count),
        **dict.fromkeys(["downhill", "certain", "noisy"], no),
    )


def is_loud(check: Check) -> Scalar:
    """Whether the noise is far above what rounding x explains, by a jitter or by a Newton step."""
    return check.round.loud | (check.noisy & (check.cause == Cause.NOISE.value))


def with_phase(check: Check, phase: int, **fields: Any) -> Check:
    """``check`` in another phase."""
    return check._replace(phase=check.phase * 0 + phase, **fields)
