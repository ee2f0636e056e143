"""`minimize`'s loop turned inside out: it asks for each point, and is told the value and gradient.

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
        told = np.append(*evaluate(x0))
        with jax.enable_x64(True):
            self._fixed = jnp.asarray(np.stack([x0, *(bounds or ())]))
            self._carry, news = self._programs.start(self._fixed, told)
        self._news = np.array(news)
        self._exchange(told, answers=False)

    def advance(self) -> None:
        """Makes one evaluation, for a step or for a probe."""
        self._exchange(np.append(*self._evaluate(self._news[: self._size].copy())), answers=True)

    def _exchange(self, told: np.ndarray, answers: bool) -> None:
        with jax.enable_x64(True):
            inputs = self._fixed, np.append(told, answers), self._carry
            self._carry, news = self._programs.exchange(*inputs)
        size, before, self._news = self._size, self._news, np.array(news)
        if not answers:
            self._news[size:] = before[size:]

    def report(self) -> Report:
        """Where the run stands."""
        news, n = self._news, self._size
        value, status, ended, full_step = news[3 * n :].tolist()
        return Report(
            news[n : 2 * n], news[2 * n : 3 * n], value, int(status), ended > 0, full_step > 0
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

    def _solver(self, fixed: jax.Array, told: jax.Array) -> tuple[Solver, jax.Ref]:
        """A solver whose loss has the ``told`` value and gradient, and notes where it was asked."""
        asked, zeros = jax.new_ref(fixed[0]), jnp.zeros_like(fixed[0])

        def fun(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            asked[...] = point = jax.lax.stop_gradient(x)
            return told[0] + jnp.sum(told[1:] * (x - point)), None

        prox = None
        if self._bounded:
            prox = _separable.from_terms(_separable.Terms(fixed[1], fixed[2], zeros, zeros))
        tol = None if self._default_stop else jnp.zeros(())
        no_limit = jnp.int32(np.iinfo(np.int32).max)
        return Solver(Objective(fun, None, prox), fixed[0], self._method, tol, no_limit), asked

    def _start(self, fixed: jax.Array, told: jax.Array) -> tuple[jax.Array, jax.Array]:
        solver, asked = self._solver(fixed, told)
        run, check = solver.start(None), None
        if self._default_stop:
            check = checks.begin(solver.loop.site(run))
            check = check._replace(phase=jnp.int32(checks.Phase.FAILED))
        vector, self._unravel = ravel_pytree((run, check))
        return vector, _news(solver, run, asked)

    def _exchange(
        self, fixed: jax.Array, told: jax.Array, vector: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Takes in the answer, if the last entry of ``told`` says it is one, and asks for a point.

        One loop body does both: it runs again only to see where it would evaluate. So the point
        that it takes in next time is, to the bit, the one that was evaluated.
        """
        size = fixed.shape[1]

        def turn(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            turns_left, vector, news = carry
            new_vector, new_news = self._tick(fixed, told[:-1], vector)
            asks = turns_left == 1
            keeps = asks & (jnp.arange(len(news)) >= size)
            return (
                turns_left - 1,
                jnp.where(asks, vector, new_vector),
                jnp.where(keeps, news, new_news),
            )

        start: tuple[jax.Array, ...] = 1 + told[-1], vector, jnp.zeros(3 * size + _SCALARS)
        _, vector, news = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, start)
        return vector, news

    def _tick(
        self, fixed: jax.Array, told: jax.Array, vector: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        solver, asked = self._solver(fixed, told)
        loop = solver.loop

        def step(run: Run, check: checks.Check | None) -> _Carry:
            return loop.step(run), check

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
        return ravel_pytree((run, check))[0], _news(solver, run, asked)

    def _memory(self, vector: jax.Array) -> tuple[jax.Array, ...]:
        state = self._unravel(vector)[0].opt_state
        scale = jnp.where(state.scale > 0, state.scale, 1)
        return scale * state.preconditioner, *state.memory.pairs()


def _news(solver: Solver, run: Run, asked: jax.Ref) -> jax.Array:
    """The point that was asked for, and the fields of a `Report`."""
    (final, status), ended = solver.loop.outcome(run), solver.loop.ended(run)
    point = _tree.where(ended, final, run.point)
    scalars = jnp.stack([point.value, status, ended, run.opt_state.step_size == 1])
    return jnp.concatenate([asked[...], point.params, point.grad, scalars])


@functools.lru_cache(maxsize=32)
def _programs(size: int, bounded: bool, memory_size: int, default_stop: bool) -> _Programs:
    return _Programs(bounded, memory_size, default_stop)
