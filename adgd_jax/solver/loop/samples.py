"""Values in a flat region, off its axes.

The near samples look for a saddle of higher order, such as that of xyz at zero. They come in pairs,
both ways along a random mix of the flat axes, and each pair is nearer until the values are level.

The far ones halve and double each flat entry on its own, again and again. A curved valley may
belong to this place alone, as when a sigmoid has become a step through one point of the data. No
straight line leads out of it. If no lower value turns up, it still shows as a plateau: its entries
can be switched off, and that costs less than half of the loss.
"""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton._model import Point
from adgd_jax.solver.loop import probes
from adgd_jax.solver.loop.ladder import PLAIN
from adgd_jax.solver.loop.probes import Site
from adgd_jax.solver.loop.surface import Surface

# The most samples of each kind, and the most groups of entries that take turns in the far ones.
_NEAR_SAMPLES, _FAR_SAMPLES, _GROUPS = 20, 40, 4


class Region(NamedTuple):
    """Where the loss is flat.

    Attributes:
        lengths: How far to go along each axis at first; 0 if it is not flat.
        entries: Those that the loss does not determine.
        sizes: The typical size of each entry.
        has_wall: Whether the loss rises anywhere along a flat axis.
    """

    lengths: Vec
    entries: Vec
    sizes: Vec
    has_wall: Scalar


class Seen(NamedTuple):
    """What the samples have shown.

    Attributes:
        step: The step to the last.
        has_better: Whether it is lower.
        switched_off: How many were higher, but had no slope.
        is_level: Whether the last has the same value.
        turn: The number of the next.
        evals: How many there have been.
    """

    step: Vec
    has_better: Scalar
    switched_off: Scalar
    is_level: Scalar
    turn: Scalar
    evals: Scalar

    @property
    def is_plateau(self) -> Scalar:
        """Whether entries can be switched off. A single sample may have met the top of a hump."""
        return self.switched_off > 1


def take(surface: Surface, site: Site, region: Region, is_due: Scalar) -> Seen:
    """The samples up to the first that is lower, if they are due."""
    xp, here = namespace(region.sizes), surface.point(site.origin)
    looks_far = region.has_wall & (xp.total(region.entries) > 1) & surface.problem.is_dense
    is_due &= xp.some(region.entries)

    def sample(old: Seen) -> Seen:
        step, is_near = _near_step(site, here, region, old.turn), old.turn < _NEAR_SAMPLES
        if surface.problem.is_dense:
            step = xp.select(is_near, step, _far_step(here, region, old.turn - _NEAR_SAMPLES))
        rise, noise, change, *_ = probes.probe(surface, site, step)[0]
        is_lower = -rise > noise + xp.where(is_near, site.least, site.levels.tolerated)
        is_off = ~is_near & (PLAIN * abs(change) < rise) & (rise > noise) & (2 * rise < here.value)
        is_level = abs(rise) <= noise
        ends_near = is_near & (old.turn % 2 == 1) & is_level & old.is_level
        index = xp.where(ends_near, _NEAR_SAMPLES, old.turn + 1)
        new = Seen(step, is_lower, old.switched_off + is_off, is_level, index, old.evals + 1)
        return xp.like(new, old)

    def goes_on(now: Seen) -> Scalar:
        return is_due & ~now.has_better & (now.turn < _NEAR_SAMPLES + looks_far * _FAR_SAMPLES)

    zero, no = xp.asarray(0, "int32"), xp.asarray(False)
    return xp.while_loop(goes_on, sample, Seen(0 * here.params, no, zero, no, zero, zero))


def _near_step(site: Site, here: Point, region: Region, index: Scalar) -> Vec:
    xp, x, pair = namespace(region.lengths), here.params, index // 2
    factor = xp.like((1 - 2 * (index % 2)) * 0.25 ** xp.like(pair, here.value), here.value)
    step = xp.like(
        site.model.step(factor * region.lengths * xp.random_like(region.lengths, pair)), x
    )
    if here.lower is None:
        return step
    return xp.where(x <= here.lower, abs(step), xp.where(x >= here.upper, -abs(step), step))


def _far_step(here: Point, region: Region, index: Scalar) -> Vec:
    xp, x, sizes = namespace(here.params), here.params, region.sizes
    ranks = xp.dense.cumsum(region.entries, dtype="int32")
    groups = xp.clip(ranks[-1], 1, _GROUPS)
    level = index // groups
    factor = 2.0 ** xp.like((1 + level // 2) * (2 * (level % 2) - 1), sizes)
    is_chosen = region.entries & (ranks % groups == index % groups)
    return xp.where(is_chosen, xp.where(x < 0, -sizes, sizes) * factor - x, 0)
