"""The direction of `osgm_lbfgs` with bounds or L1: the minimiser of its model over a box.

The model is ⟨g, d⟩ + ½⟨d, Bd⟩, where B is the inverse of the memory's H. With the entries of an
active set A held at given values, its minimiser solves one system of twice the memory's size, as
in the subspace step of L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995, section 5.1). A begins as
the entries that rest on an edge. Those that the minimiser takes outside join it, at the edge that
they cross, and the others are solved for again.

Each such system takes O(m²n) operations to form, for m pairs and n unknowns. A large problem takes
a projected step instead, at the O(mn) of a free one (Bertsekas, "Projected Newton methods for
optimization problems with simple constraints", 1982).
"""

import math
from typing import Any, NamedTuple

import jax

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.osgm_lbfgs import _memory
from adgd_jax.methods.osgm_lbfgs._memory import Memory

# The most active sets that one step tries.
_ROUNDS = 6
# Up to this many unknowns the model is minimised. That saves about one evaluation in seven, and
# costs at most a few milliseconds a step.
_LARGEST_EXACT = 2**12


class Model(NamedTuple):
    """A quadratic model of the loss, over the steps lower ≤ d ≤ upper.

    Attributes:
        memory: The pairs, flushed.
        diagonal: H₀.
        grad: g.
        lower: The least step for each entry; at most zero.
        upper: The largest; at least zero.
    """

    memory: Memory
    diagonal: Vec
    grad: Vec
    lower: Vec
    upper: Vec

    def clip(self, step: Vec) -> Vec:
        """The nearest step within the box."""
        return namespace(step).clip(step, self.lower, self.upper)


class _Round(NamedTuple):
    """An active set gives each entry a side: −1 at the lower end, 1 at the upper, 0 if free."""

    rounds: Scalar
    sides: Vec
    changed: Scalar
    step: Vec
    best_sides: Vec
    best_value: Scalar


def is_projected(vector: Vec) -> bool:
    """Whether a problem of this size takes projected steps, which need pairs of the free set."""
    return bool(namespace(vector).size(vector) > _LARGEST_EXACT)


def direction(model: Model, active: Vec) -> Vec:
    """A step within the box that minimises the model, or else lowers it as far as was found."""
    if is_projected(active):
        return _projected(model)
    xp = namespace(active)
    zero = xp.zeros_like(model.lower)
    sides = xp.where(active, xp.where(model.lower == 0, zero - 1, 1), zero)
    return (_differentiable_search if xp.dense is jax.numpy else _search)(model, sides)[0]


def _projected(model: Model) -> Vec:
    """Entries that −H₀g takes to an edge go there, and the others take the step of L-BFGS.

    H restricted to the free set is not the inverse of B restricted to it. But each y is stored
    without the entries that its step held, so once the free set has settled, the pairs are those
    of the problem on that set alone.
    """
    memory, diagonal, grad, lower, upper = model
    xp, plain = namespace(grad), -diagonal * grad
    free = (plain > lower) & (plain < upper)
    step = _memory.precondition(memory, xp.where(free, diagonal, 0), xp.where(free, -grad, 0))
    return model.clip(xp.where(free, step, plain))


def _search(model: Model, sides: Vec) -> tuple[Vec, Vec]:
    """The best step, and the active set that gave it."""
    xp = namespace(sides)

    def unfinished(last: _Round) -> Scalar:
        return last.changed & (last.rounds < _ROUNDS)

    def next_round(last: _Round) -> _Round:
        step, multipliers = _solve(model, last.sides)
        feasible, value = _feasible(model, step, multipliers)
        sides = xp.where(step < model.lower, -1, xp.where(step > model.upper, 1, last.sides))
        best = xp.select(value < last.best_value, (feasible, last.sides, value), last[3:])
        return _Round(last.rounds + 1, sides, xp.some(sides != last.sides), *best)

    zero = xp.asarray(0, xp.scalar_dtype(sides))
    start = _Round(xp.asarray(0, "int32"), sides, zero == 0, xp.zeros_like(sides), sides, zero)
    end = xp.while_loop(unfinished, next_round, start)
    return end.step, end.best_sides


_differentiable_search = jax.custom_jvp(_search)


@_differentiable_search.defjvp
def _search_jvp(primals: Any, tangents: Any) -> Any:
    """A while loop has no reverse-mode derivative, but the active set is locally constant."""
    step, sides = _differentiable_search(*primals)
    _, derivative = jax.jvp(
        lambda model: _feasible(model, *_solve(model, sides))[0], primals[:1], tangents[:1]
    )
    xp = namespace(sides)
    return (step, sides), (xp.like(derivative, step), xp.zeros_like(sides))


def _feasible(model: Model, step: Vec, multipliers: Vec) -> tuple[Vec, Scalar]:
    """The best multiple of ``step`` within the box, and the model's value there."""
    xp = namespace(step)
    crosses = (step < model.lower) | (step > model.upper)
    overshoot = xp.divide(step, xp.where(step < 0, model.lower, model.upper), math.inf)
    share = 1 / xp.largest(xp.where(crosses, overshoot, 1), 1)
    slope, held = xp.dots((model.grad, step), (multipliers, step))
    curvature = -(slope + held)
    return model.clip(share * step), share * (slope + share * curvature / 2)


def _solve(model: Model, sides: Vec) -> tuple[Vec, Vec]:
    """The minimiser d with the active entries at their ends, and the λ with Bd = −(g + λ).

    With P = TS and w = g + λ, `_memory.precondition` computes a = Pw, b = YH₀(w − Yᵀa) − a and
    −d = H₀(w − Yᵀa) − Pᵀb. On the active set d is known in place of w, and on the free set Z
    λ is zero. Eliminating w leaves a linear system for a and b.
    """
    (steps, changes, coupling, *_), diagonal, grad = model[:3]
    xp, free, slots = namespace(sides), sides == 0, len(coupling)
    ends = xp.where(free, 0, xp.where(sides < 0, model.lower, model.upper))
    stiffness = xp.where(free, 0, 1 / diagonal)
    # w − Yᵀa on the free set and w on the active one, less their terms in a and b.
    known = xp.where(free, grad, -stiffness * ends)

    identity = xp.dense.eye(slots, dtype=coupling.dtype)
    mixed = identity - xp.matmul(coupling, xp.gram(steps, abs(sides), changes))
    on_active = xp.matmul(xp.matmul(coupling, xp.gram(steps, stiffness, steps)), coupling.T)
    on_free = identity + xp.gram(changes, xp.where(free, diagonal, 0), changes)
    right = xp.times(coupling, xp.project(steps, known)), xp.project(changes, diagonal * known)
    join = xp.dense.concatenate
    system = join([join([mixed, -on_active], 1), join([on_free, mixed.T], 1)])
    solution = xp.solve(system, join(right))

    ya = xp.combine(solution[:slots], changes)
    pb = xp.combine(xp.times(coupling.T, solution[slots:]), steps)
    step = xp.where(free, pb - diagonal * (grad - ya), ends)
    return step, xp.where(free, 0, ya + stiffness * (pb - ends) - grad)
