"""What the loop takes, keeps and gives: the problem, the run and the outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.watch import NEGLIGIBLE, Path, Watch
from adgd_jax.solver.result import History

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
        """The state after Newton's method has moved the point."""

    def step_size(self, state: Any) -> Scalar:
        """The last step size, for the history."""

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
        method: The method. It is ``None`` if the oracle takes the steps, as for an optax method,
            or if Newton's method takes them all. It may have ``has_slowed(state, iterate)``, to
            say when to hand over to Newton's method.
        max_steps: The step limit.
        tol: The user's tolerance, or ``None`` for the default verdict.
        terms: The bounds and strengths of a separable operator.
        coupled: The entries, in reals, that any other operator acts on.
        history_size: The rows of the history, or 0 for none.
        is_dense: Whether the finish measures the whole Hessian.
        may_search: Whether it may take long steps where the method has slowed down.
        confirms: Whether the oracle's steps report values that may belong to another point.
        has_given_gradient: Whether the user has written the gradient.
        negligible: The share of the loss that noise may leave to be gained.
        outer_loop: ``outer_loop(driver, stored)`` gives the outcome, if the loop only solves its
            subproblems, as under constraints.
    """

    x0: Vec
    method: Method | None
    max_steps: Scalar
    tol: Scalar | None = None
    terms: Terms | None = None
    coupled: Vec | None = None
    history_size: int = _static(0)
    is_dense: bool = _static(True)
    may_search: bool = _static(True)
    confirms: bool = _static(False)
    has_given_gradient: bool = _static(False)
    negligible: float = _static(NEGLIGIBLE)
    outer_loop: Callable[..., Any] | None = _static(None)  # noqa: RUF009


class Oracle(NamedTuple):
    """The only place where the loss runs. For a compiled loop it is a pytree.

    Attributes:
        evaluate: Gives the `Evaluation` at a vector. Its ``shapes`` are those of one.
        curvature: ``curvature(x, rows)`` gives the Hessian's product with each row, in the real
            coordinates of `surface`. Without it, they come from differences.
        step: For a method that the loop does not hold, ``step(state, x, loss, grad)`` gives the
            new state, the evaluation at the next iterate, and the `Step`.
        prox: ``prox(x, step_size)``, for an operator that is not separable.
        products: ``products(x, v, y)`` gives Jv and Jᵀy, for constraints whose J is not formed.
    """

    evaluate: Any
    curvature: Any = None
    step: Any = None
    prox: Any = None
    products: Any = None


class Step(NamedTuple):
    """What an oracle adds to an evaluation when it has taken the step itself."""

    evals: Any
    step_size: Scalar


class Run(NamedTuple):
    """The state of a solve.

    Attributes:
        point: The newest iterate.
        is_evaluated: Whether more than its ``params`` are known.
        method: The method's state.
        watch: How its descent is getting on; ``None`` if Newton's method takes all steps.
        path: How far the run has travelled.
        steps: The steps so far.
        value_evals: The evaluations of the loss so far.
        grad_evals: Those of its gradient.
        wait_until: The step before which Newton's method gets no further turn.
        judged_value: The value at the end of its last turn.
        fruitless: Its turns since that last fell.
        status: The `Status` that the run has ended with, or `OPEN`.
        cause: A `Cause`, as far as one is known.
        concerned: The entries, in reals, that it concerns.
        tol: The residual that rounding explains, once the point has passed.
        history: The record of each step, if one is kept.
    """

    point: Iterate
    is_evaluated: Scalar
    method: Any
    watch: Watch | None
    path: Path
    steps: Scalar
    value_evals: Scalar
    grad_evals: Scalar
    wait_until: Scalar
    judged_value: Scalar
    fruitless: Scalar
    status: Scalar
    cause: Scalar
    concerned: Vec
    tol: Scalar
    history: History | None

    def counted(self, evals: Scalar) -> "Run":
        """The run after so many more evaluations of the value and the gradient."""
        return self._replace(
            value_evals=self.value_evals + evals, grad_evals=self.grad_evals + evals
        )

    def stepped(self, step_size: Scalar) -> "Run":
        """The run after a step of this size."""
        history = self.history
        if history is not None:
            used = namespace(self.steps).put(history.step_size, self.steps, step_size)
            history = history._replace(step_size=used)
        return self._replace(steps=self.steps + 1, history=history).recorded()

    def recorded(self) -> "Run":
        """The run with its point and its counts in the history."""
        if self.history is None:
            return self
        xp, (values, residuals, step_sizes, *counts) = namespace(self.steps), self.history
        row = self.point.value, self.point.residual, self.value_evals, self.grad_evals
        columns = zip((values, residuals, *counts), row, strict=True)
        filled = [xp.put(column, self.steps, x) for column, x in columns]
        return self._replace(history=History._make([*filled[:2], step_sizes, *filled[2:]]))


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
