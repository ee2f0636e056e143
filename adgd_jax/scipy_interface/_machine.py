"""`minimize`'s loop by reverse communication: it returns a point, and takes the evaluation there.

The caller's function thus runs in plain Python, between compiled calls, and is never traced.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from adgd_jax import _tree
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.prox import _separable
from adgd_jax.solver import check as checks
from adgd_jax.solver.loop import Run
from adgd_jax.solver.objective import Objective
from adgd_jax.solver.solve import Solver

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
# The run, and the check that is under way if the default stop is in use.
_Carry = tuple[Run, checks.Check | None]
# The fields of a `Report` that are not vectors.
_SCALARS = 4


class Report(NamedTuple):
    """Where the run stands.

    Attributes:
        x: The newest iterate; once the run has ended, the point to return.
        grad: The gradient there.
        value: The value there.
        status: The `Status` that the run would end with now.
        ended: Whether it has ended.
        full_step: Whether the last trial was the quasi-Newton step itself.
    """

    x: np.ndarray
    grad: np.ndarray
    value: float
    status: int
    ended: bool
    full_step: bool


class Machine:
    """One solve. float64 is switched on around the compiled calls alone.

    Args:
        evaluate: Gives the value and the gradient.
        x0: The start, within the bounds.
        bounds: The lower and the upper bounds, or ``None``.
        memory_size: That of `osgm_lbfgs`.
        default_stop: Whether the default stop is to end the run.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray] | None,
        memory_size: int,
        default_stop: bool,
    ) -> None:
        self._evaluate, self._size = evaluate, x0.size
        self._programs = _programs(x0.size, bounds is not None, memory_size, default_stop)
        evaluation = np.append(*evaluate(x0))
        with jax.enable_x64(True):
            self._constants = jnp.asarray(np.stack([x0, *(bounds or ())]))
            self._carry, output = self._programs.start(self._constants, evaluation)
        self._output = np.array(output)
        self._exchange(evaluation, is_reply=False)

    def advance(self) -> None:
        """Makes one evaluation, for a step or for a probe."""
        self._exchange(np.append(*self._evaluate(self._output[: self._size].copy())), is_reply=True)

    def _exchange(self, evaluation: np.ndarray, is_reply: bool) -> None:
        with jax.enable_x64(True):
            inputs = self._constants, np.append(evaluation, is_reply), self._carry
            self._carry, output = self._programs.exchange(*inputs)
        size, before, self._output = self._size, self._output, np.array(output)
        if not is_reply:
            self._output[size:] = before[size:]

    def report(self) -> Report:
        """Where the run stands."""
        output, n = self._output, self._size
        value, status, ended, full_step = output[3 * n :].tolist()
        return Report(
            output[n : 2 * n], output[2 * n : 3 * n], value, int(status), ended > 0, full_step > 0
        )

    def inverse_hessian(self) -> list[np.ndarray]:
        """The method's H₀, and its pairs s and y as rows, oldest first."""
        with jax.enable_x64(True):
            diagonal, steps, changes, used = map(np.array, self._programs.memory(self._carry))
        return [diagonal, steps[used], changes[used]]


class _Programs:
    """The compiled calls for one size. The run travels as one vector, which is quick to pass."""

    def __init__(self, bounded: bool, memory_size: int, default_stop: bool) -> None:
        self._bounded, self._method = bounded, osgm_lbfgs(memory_size)
        self._default_stop = default_stop
        self._unravel: Callable[[jax.Array], _Carry]
        self.start, self.exchange = jax.jit(self._start), jax.jit(self._exchange)
        self.memory = jax.jit(self._memory)

    def _solver(self, constants: jax.Array, evaluation: jax.Array) -> tuple[Solver, jax.Ref]:
        """A solver whose loss returns ``evaluation``, and a reference to where it was called.

        ``constants`` has x0 and any bounds as rows. ``evaluation`` is the value, then the gradient.
        """
        query, zeros = jax.new_ref(constants[0]), jnp.zeros_like(constants[0])

        def fun(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            query[...] = point = jax.lax.stop_gradient(x)
            return evaluation[0] + jnp.sum(evaluation[1:] * (x - point)), None

        prox = None
        if self._bounded:
            prox = _separable.from_terms(_separable.Terms(constants[1], constants[2], zeros, zeros))
        tol = None if self._default_stop else jnp.zeros(())
        no_limit = jnp.int32(np.iinfo(np.int32).max)
        return Solver(Objective(fun, None, prox), constants[0], self._method, tol, no_limit), query

    def _start(self, constants: jax.Array, evaluation: jax.Array) -> tuple[jax.Array, jax.Array]:
        solver, query = self._solver(constants, evaluation)
        run, check = solver.start(None), None
        if self._default_stop:
            check = checks.begin(solver.loop.site(run))
            check = check._replace(phase=jnp.int32(checks.Phase.FAILED))
        vector, self._unravel = ravel_pytree((run, check))
        return vector, _output(solver, run, query)

    def _exchange(
        self, constants: jax.Array, evaluation: jax.Array, vector: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Takes in ``evaluation`` if its last entry, a flag, is set; then finds the next point.

        One loop body does both: its last pass is a dry run, which only shows where it would
        evaluate. So the next call steps to exactly the point that was evaluated, bit for bit.
        """
        size = constants.shape[1]

        def body(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            passes_left, vector, output = carry
            new_vector, new_output = self._step_or_probe(constants, evaluation[:-1], vector)
            is_dry_run = passes_left == 1
            keeps_report = is_dry_run & (jnp.arange(len(output)) >= size)
            return (
                passes_left - 1,
                jnp.where(is_dry_run, vector, new_vector),
                jnp.where(keeps_report, output, new_output),
            )

        start: tuple[jax.Array, ...] = 1 + evaluation[-1], vector, jnp.zeros(3 * size + _SCALARS)
        _, vector, output = jax.lax.while_loop(lambda carry: carry[0] > 0, body, start)
        return vector, output

    def _step_or_probe(
        self, constants: jax.Array, evaluation: jax.Array, vector: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        solver, query = self._solver(constants, evaluation)
        loop = solver.loop

        def step(run: Run, check: checks.Check | None) -> _Carry:
            return loop.step(loop.prepare(run)), check

        def probe(run: Run, check: checks.Check) -> _Carry:
            site = loop.site(run)
            check = _tree.where(checks.unfinished(check), check, checks.begin(site))
            check = checks.advance(site, check)
            return _tree.where(
                checks.unfinished(check), run, loop.conclude(run, site, check)
            ), check

        run, check = self._unravel(vector)
        if check is None:
            run, check = step(run, check)
        else:
            run, check = jax.lax.cond(loop.checks_next(run), probe, step, run, check)
        return ravel_pytree((run, check))[0], _output(solver, run, query)

    def _memory(self, vector: jax.Array) -> tuple[jax.Array, ...]:
        state = self._unravel(vector)[0].opt_state
        scale = jnp.where(state.scale > 0, state.scale, 1)
        return scale * state.preconditioner, *state.memory.pairs()


def _output(solver: Solver, run: Run, query: jax.Ref) -> jax.Array:
    """The point to evaluate, and the fields of a `Report`."""
    (final, status), ended = solver.loop.outcome(run), solver.loop.ended(run)
    point = _tree.where(ended, final, run.point)
    scalars = jnp.stack([point.value, status, ended, run.opt_state.step_size == 1])
    return jnp.concatenate([query[...], point.params, point.grad, scalars])


@functools.lru_cache(maxsize=32)
def _programs(size: int, bounded: bool, memory_size: int, default_stop: bool) -> _Programs:
    return _Programs(bounded, memory_size, default_stop)
