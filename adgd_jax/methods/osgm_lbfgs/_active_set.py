"""The direction of `osgm_lbfgs` with bounds or L1: the minimiser of its model over a box.

The model is ⟨g, d⟩ + ½⟨d, Bd⟩, where B is the inverse of the memory's H. With the entries of an
active set A held at given values, its minimiser solves one system of twice the memory's size, as
in the subspace step of L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995, section 5.1). A begins as
the entries that rest on an edge. Those that the minimiser takes outside join it, at the edge that
they cross, and the others are solved for again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _rows, _tree
from adgd_jax.methods.osgm_lbfgs._memory import Memory

# The most active sets that one step tries.
_ROUNDS = 6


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
    diagonal: ArrayTree
    grad: ArrayTree
    lower: ArrayTree
    upper: ArrayTree

    def clip(self, step: ArrayTree) -> ArrayTree:
        """The nearest step within the box."""
        return jax.tree.map(jnp.clip, step, self.lower, self.upper)


class _Round(NamedTuple):
    """An active set gives each entry a side: −1 at the lower end, 1 at the upper, 0 if free."""

    count: jax.Array  # type: ignore[assignment]
    sides: ArrayTree
    changed: jax.Array
    step: ArrayTree
    best_sides: ArrayTree
    best_value: jax.Array


def direction(model: Model, active: ArrayTree) -> ArrayTree:
    """A step within the box that minimises the model, or else lowers it as far as was found."""
    sides = jax.tree.map(
        lambda rests, lower: jnp.where(rests, jnp.where(lower == 0, -1, 1), 0).astype(lower.dtype),
        active,
        model.lower,
    )
    return _search(model, sides)[0]


@jax.custom_jvp
def _search(model: Model, sides: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
    """The best step, and the active set that gave it."""

    def unfinished(last: _Round) -> jax.Array:
        return last.changed & (last.count < _ROUNDS)

    def next_round(last: _Round) -> _Round:
        step, multipliers = _solve(model, last.sides)
        feasible, value = _feasible(model, step, multipliers)
        better = value < last.best_value

        def next_side(side: jax.Array, d: jax.Array, *box: jax.Array) -> jax.Array:
            return jnp.where(d < box[0], -1, jnp.where(d > box[1], 1, side))

        sides = jax.tree.map(next_side, last.sides, step, model.lower, model.upper)
        return _Round(
            count=last.count + 1,
            sides=sides,
            changed=~_tree.every(jnp.equal, sides, last.sides),
            step=_tree.where(better, feasible, last.step),
            best_sides=_tree.where(better, last.sides, last.best_sides),
            best_value=jnp.where(better, value, last.best_value),
        )

    zero = _tree.scalar_zero(sides)
    start = _Round(jnp.int32(0), sides, jnp.asarray(True), _tree.zeros_like(sides), sides, zero)
    end = jax.lax.while_loop(unfinished, next_round, start)
    return end.step, end.best_sides


@_search.defjvp
def _search_jvp(primals: Any, tangents: Any) -> Any:
    """A while loop has no reverse-mode derivative, but the active set is locally constant."""
    step, sides = _search(*primals)
    _, derivative = jax.jvp(
        lambda model: _feasible(model, *_solve(model, sides))[0], primals[:1], tangents[:1]
    )
    return (step, sides), (derivative, _tree.zeros_like(sides))


def _feasible(model: Model, step: ArrayTree, multipliers: ArrayTree) -> tuple[ArrayTree, jax.Array]:
    """The best multiple of ``step`` within the box, and the model's value there."""

    def overshoot(d: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        crosses = (d < lower) | (d > upper)
        return jnp.where(crosses, _tree.divide(d, jnp.where(d < 0, lower, upper), jnp.inf), 1)

    share = 1 / _tree.largest(jax.tree.map(overshoot, step, model.lower, model.upper), 1)
    slope, held = _tree.vdots((model.grad, step), (multipliers, step))
    curvature = -(slope + held)
    return model.clip(_tree.scale(share, step)), share * (slope + share * curvature / 2)


def _solve(model: Model, sides: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
    """The minimiser d with the active entries at their ends, and the λ with Bd = −(g + λ).

    With P = TS and w = g + λ, `_memory.precondition` computes a = Pw, b = YH₀(w − Yᵀa) − a and
    −d = H₀(w − Yᵀa) − Pᵀb. On the active set d is known in place of w, and on the free set Z
    λ is zero. Eliminating w leaves a linear system for a and b.
    """
    (steps, changes, coupling, *_), diagonal = model.memory, model.diagonal

    def split(active: ArrayTree, free: ArrayTree) -> ArrayTree:
        return jax.tree.map(lambda side, a, z: jnp.where(side == 0, z, a), sides, active, free)

    zeros = _tree.zeros_like(sides)
    ends = jax.tree.map(lambda side, *box: jnp.where(side < 0, *box), sides, *model[3:])
    ends, stiffness = split(ends, zeros), split(jax.tree.map(jnp.reciprocal, diagonal), zeros)
    # w − Yᵀa on the free set and w on the active one, less their terms in a and b.
    known = split(_tree.apply(lambda k, d: -k * d, stiffness, ends), model.grad)

    def times(*matrices: jax.Array) -> jax.Array:
        return jnp.linalg.multi_dot(matrices, precision="highest")

    identity = jnp.eye(len(coupling), dtype=coupling.dtype)
    mixed = identity - times(coupling, _rows.gram(steps, jax.tree.map(jnp.abs, sides), changes))
    on_active = times(coupling, _rows.gram(steps, stiffness, steps), coupling.T)
    on_free = identity + _rows.gram(changes, split(zeros, diagonal), changes)
    right = (
        times(coupling, _rows.project(steps, known)),
        _rows.project(changes, _tree.apply(jnp.multiply, diagonal, known)),
    )
    system = jnp.block([[mixed, -on_active], [on_free, mixed.T]])
    a, b = jnp.split(jnp.linalg.solve(system, jnp.concatenate(right)), 2)

    ya, pb = _rows.combine(a, changes), _rows.combine(times(coupling.T, b), steps)
    step = _tree.apply(lambda h, g, ya, pb: pb - h * (g - ya), diagonal, model.grad, ya, pb)
    multipliers = _tree.apply(
        lambda k, g, d, ya, pb: ya + k * (pb - d) - g, stiffness, model.grad, ends, ya, pb
    )
    return split(ends, step), split(multipliers, zeros)
