"""`osgm_lbfgs` as `minimize` runs it: the two halves of a step, with the loop in between."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from chex import Numeric

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods._shared import _diagonal
from adgd_jax.methods._shared._one_trial import Proposal
from adgd_jax.methods._shared._points import Point
from adgd_jax.methods.osgm_lbfgs import _memory, _step
from adgd_jax.methods.osgm_lbfgs._step import OSGMLBFGSState
from adgd_jax.prox._separable import Terms


class Stepping(NamedTuple):
    """The method's state, with only the slots that are of use, and the trial under way."""

    state: OSGMLBFGSState
    proposal: Proposal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Halves:
    """The hyperparameters, as a `solver.loop.state.Method`."""

    init_step_size: Numeric | None
    learning_rate: Numeric
    memory_size: int = dataclasses.field(metadata={"static": True})

    def empty(self, x: Vec, slots: int | None = None) -> OSGMLBFGSState:
        learner_state = optax.ScaleByRssState(_diagonal.zeros(x))
        return _step.empty(x, slots or self.memory_size, learner_state)

    def init(self, x: Vec, stored: OSGMLBFGSState | None) -> Stepping:
        xp = namespace(x)
        slots = _memory.useful_size(xp.size(x), self.memory_size)
        if stored is None:
            state = self.empty(x, slots)
        else:
            state = stored._replace(memory=_memory.resize(stored.memory, slots))
        zero = xp.zeros_like(state.scale)
        step = xp.widen(xp.zeros_like(x))
        return Stepping(state, Proposal(step, zero, zero, zero, zero > 0, zero > 0))

    def ask(self, now: Stepping, here: Any, terms: Terms | None) -> tuple[Stepping, Vec]:
        xp, point = namespace(here.params), _point(here)

        def begin(state: OSGMLBFGSState) -> OSGMLBFGSState:
            return _step.begin(state, point, terms, self.init_step_size, self.learning_rate != 0)

        state = xp.branch(now.state.count == 0, begin, now.state)
        state, proposal, x = _step.ask(state, point, here.grad, terms)
        return Stepping(state, xp.like(proposal, now.proposal)), x

    def tell(
        self, now: Stepping, here: Any, there: Any, terms: Terms | None
    ) -> tuple[Stepping, Scalar]:
        learn = functools.partial(_step.adagrad, self.learning_rate)
        points = _point(here), _point(there)
        state, accept = _step.tell(*now, *points, terms, learn, here.value_eps)
        counts = state.count + 1, state.value_evals + 1, state.grad_evals + 1
        state = state._replace(count=counts[0], value_evals=counts[1], grad_evals=counts[2])
        return Stepping(state, now.proposal), accept

    def moved(self, now: Stepping) -> Stepping:
        zero = namespace(now.state.scale).zeros_like(now.state.scale)
        return now._replace(state=now.state._replace(next_step_size=zero + 1, max_decrease=zero))

    def step_size(self, now: Stepping) -> Scalar:
        return now.state.step_size

    def precondition(self, now: Stepping, vector: Vec) -> Vec:
        state = now.state
        scale = namespace(state.scale).where(state.scale > 0, state.scale, 1)
        return _memory.precondition(state.memory, scale * state.preconditioner, vector)

    def export(self, now: Stepping, here: Any) -> OSGMLBFGSState:
        xp, state = namespace(here.params), now.state
        cache = xp.like((here.loss, jax.tree.map(lambda g: g.conj(), here.grad)), state[1:3])
        value, grad = xp.select(state.count > 0, cache, state[1:3])
        memory = _memory.resize(state.memory, self.memory_size)
        return state._replace(value=value, grad=grad, memory=memory)

    def map_vectors(self, function: Callable[[Any], Any], state: Any) -> OSGMLBFGSState:
        if getattr(state, "_fields", None) != OSGMLBFGSState._fields:
            raise ValueError(f"it is a {type(state).__name__}")
        learner_state = optax.ScaleByRssState(function(state.learner_state.sum_of_squares))
        return _step.map_vectors(function, OSGMLBFGSState(*state))._replace(
            learner_state=learner_state
        )


def _point(iterate: Any) -> Point:
    xp = namespace(iterate.params)
    value = xp.asarray(iterate.loss, xp.scalar_dtype(iterate.params))
    return Point(iterate.params, value, iterate.grad)
