"""What the core takes, keeps and gives: the problem, the run and the outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.result import History
from adgd_jax.solver.stopping import watch as watching
from adgd_jax.solver.stopping.schedule import Stop

# The status of a run on which nothing has passed a verdict.
OPEN = -1


class Method(Protocol):
    """A method in two halves, which take one evaluation between them. It is a pytree."""

    def init(self, x: Vec, stored: Any) -> Any:
        """The state to start with; from what `export` once gave, unless ``stored`` is ``None``."""

    def ask(self, state: Any, here: Iterate, terms: Terms | None) -> tuple[Any, Vec]:
        """The state, and the point to try, which is within the bounds."""

    def tell(
        self, state: Any, here: Iterate, there: Iterate, terms: Terms | None
    ) -> tuple[Any, Scalar]:
        """The state, and whether to move there."""

    def moved(self, state: Any) -> Any:
        """The state after the stop has moved the point."""

    def step_size(self, state: Any) -> Scalar:
        """The last step size, for the history."""

    def precondition(self, state: Any, vector: Vec) -> Vec:
        """An estimate of the inverse Hessian, times ``vector``."""

    def export(self, state: Any, here: Iterate) -> Any:
        """The state for a result."""

    def map_vectors(self, function: Callable[[Any], Any], exported: Any) -> Any:
        """An exported state with ``function`` applied to its vectors and rows."""


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What stays fixed during a solve.

    Attributes:
        x0: The start.
        method: The method; or ``None`` if the oracle takes the steps, as for an optax method.
        max_steps: The step limit.
        tol: The user's tolerance, or ``None`` for the default stop.
        terms: The bounds and strengths of a separable operator.
        coupled: The entries, in reals, that any other operator acts on.
        history_size: The rows of the history, or 0 for none.
        may_search: Whether the stop may go on with Newton's method where the method has stalled.
        confirms: Whether the oracle's steps report values that may belong to another point.
        judges: Whether the method has ``verdict(state)``. After `Method.ask`, that says whether the
            iterate meets the default stop's criterion, and whether a check should wait.
    """

    x0: Vec
    method: Method | None
    max_steps: Scalar
    tol: Scalar | None = None
    terms: Terms | None = None
    coupled: Vec | None = None
    history_size: int = _static(0)
    may_search: bool = _static(True)
    confirms: bool = _static(False)
    judges: bool = _static(False)


class Task:
    """What the next evaluation is for."""

    START = 0
    RESUME = 1  # The last iterate of an earlier solve, which was not its best.
    STEP = 2
    CONFIRM = 3
    CHECK = 4
    DONE = 5


class Step(NamedTuple):
    """What an oracle adds to an evaluation when it has taken the step itself."""

    evals: Any
    step_size: Scalar


class Run(NamedTuple):
    """The state of a solve.

    Attributes:
        task: A `Task`.
        asked: The point to evaluate.
        point: The newest iterate.
        method: The method's state.
        watch: The best iterate, and how the run is getting on.
        stop: The state of the default stop.
        steps: The steps so far.
        value_evals: The evaluations of the loss so far.
        grad_evals: Those of its gradient.
        verdict: The `Status` that the stop or a callback has ended the run with, or `OPEN`.
        confirmed: Whether the point and the best iterate were evaluated where they say.
        start_value: The objective at the start.
        escape_radius: The ‖x‖ beyond which the run has diverged.
        history: The record of each step, if one is kept.
    """

    task: Scalar
    asked: Vec
    point: Iterate
    method: Any
    watch: watching.Watch
    stop: Stop | None
    steps: Scalar
    value_evals: Scalar
    grad_evals: Scalar
    verdict: Scalar
    confirmed: Scalar
    start_value: Scalar
    escape_radius: Scalar
    history: History | None


class Outcome(NamedTuple):
    """What a run comes to.

    Attributes:
        point: The iterate to return.
        last: The params to resume from.
        status: A `Status`.
        cause: A `Cause`.
        concerned: The entries that it concerns.
        tol: The tolerance.
        method: The method's exported state.
    """

    point: Iterate
    last: Vec
    status: Scalar
    cause: Scalar
    concerned: Vec
    tol: Scalar
    method: Any
    steps: Scalar
    value_evals: Scalar
    grad_evals: Scalar
    history: History | None
