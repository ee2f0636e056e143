"""The solvers. Each compiles once for an equation, and runs until its calls are spent.

A call is one evaluation of the loss and its gradient. Times leave out compilation.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import adgd_jax
from experiments.benchmarks.pinn.equations import Data, Equation

Clock = Callable[[], float]
# The limited-memory peers keep as many pairs as the default does.
_MEMORY = 30
# The usual practice: Adam at its usual rate for this share of the calls, then L-BFGS.
_ADAM_RATE, _ADAM_SHARE = 1e-3, 1 / 3
# The calls between two records.
_STRIDE = 20


class Record(NamedTuple):
    """Where a run stood after some calls."""

    calls: int
    seconds: float
    loss: float
    params: np.ndarray


Solver = Callable[[Equation, np.ndarray, Data, int, Clock], list[Record]]


@functools.cache
def _value_and_grad(equation: Equation) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(equation.loss))


@functools.cache
def _stepper(equation: Equation, method: optax.GradientTransformation) -> Callable[..., Any]:
    """``advance((x, state, calls), data, until)``: a compiled loop, as optax's users write it."""
    method = optax.with_extra_args_support(method)

    def advance(carry: Any, data: Data, until: int) -> Any:
        loss = functools.partial(equation.loss, data=data)

        def step(carry: Any) -> Any:
            x, state, calls = carry
            cached = optax.tree.get(state, "value")
            if cached is None:
                value, grad = jax.value_and_grad(loss)(x)
            else:
                value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            made = 1 if cached is None else ~jnp.isfinite(cached)
            updates, state = method.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            trials = optax.tree.get(state, "num_linesearch_steps", int(cached is not None))
            return x + updates, state, (calls + made + trials).astype(calls.dtype)

        return jax.lax.while_loop(lambda carry: carry[2] < until, step, carry)

    return jax.jit(advance, donate_argnums=0)


def _follow(
    method: optax.GradientTransformation,
    equation: Equation,
    start: Record,
    data: Data,
    budget: int,
    clock: Clock,
) -> Iterator[Record]:
    advance, data = _stepper(equation, method), jax.device_put(data)
    calls, seconds, x = start.calls, start.seconds, start.params
    carry = jax.tree.map(
        lambda z: jnp.array(z, z.dtype), (x, method.init(jnp.asarray(x)), jnp.int32(calls))
    )
    carry = jax.block_until_ready(advance(carry, data, 0))
    while calls < budget:
        before = clock()
        carry = jax.block_until_ready(advance(carry, data, min(calls + _STRIDE, budget)))
        seconds += clock() - before
        calls, x = int(carry[2]), np.array(carry[0])
        yield Record(calls, seconds, float(_value_and_grad(equation)(x, data)[0]), x)


def _in_turn(*stages: tuple[optax.GradientTransformation, float]) -> Solver:
    """Runs each method from where the last one ended, until its share of the calls is reached."""

    def solve(
        equation: Equation, x0: np.ndarray, data: Data, budget: int, clock: Clock
    ) -> list[Record]:
        records = [Record(0, 0.0, float(_value_and_grad(equation)(x0, data)[0]), x0)]
        for method, share in stages:
            records += _follow(method, equation, records[-1], data, round(share * budget), clock)
        return records

    return solve


class _SpentError(Exception):
    """Ends a solve of SciPy's, whose BFGS has no limit on its calls."""


def _scipy(method: str, **options: float) -> Solver:
    """SciPy with its tolerances off. Its record is the best point that it has evaluated."""

    def solve(
        equation: Equation, x0: np.ndarray, data: Data, budget: int, clock: Clock
    ) -> list[Record]:
        evaluate, data = _value_and_grad(equation), jax.device_put(data)
        best = Record(0, 0.0, float(evaluate(x0, data)[0]), x0)
        records, start = [best], clock()

        def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            if best.calls == budget:
                raise _SpentError
            x = x.astype(x0.dtype)
            value, grad = evaluate(x, data)
            if (value := float(value)) < best.loss:
                best = best._replace(loss=value, params=x)
            best = best._replace(calls=best.calls + 1, seconds=clock() - start)
            if best.calls % _STRIDE == 0:
                records.append(best)
            return value, np.asarray(grad, float)

        limits = {"gtol": 0, "maxiter": budget, **options}
        with contextlib.suppress(_SpentError):
            scipy.optimize.minimize(
                oracle, x0.astype(float), jac=True, method=method, options=limits
            )
        return [*records, best]

    return solve


_LBFGS = optax.lbfgs(memory_size=_MEMORY)
OURS = {
    "ssbroyden": _in_turn((adgd_jax.ssbroyden(), 1)),
    "ssbroyden_ssbfgs": _in_turn((adgd_jax.ssbroyden(variant="ssbfgs"), 1)),
    "ssbroyden_bfgs": _in_turn((adgd_jax.ssbroyden(variant="bfgs"), 1)),
    "osgm_lbfgs": _in_turn((adgd_jax.osgm_lbfgs(), 1)),
}
PEERS = {
    "scipy": _scipy("L-BFGS-B", maxcor=_MEMORY, ftol=0, maxfun=np.inf),
    "scipy_bfgs": _scipy("BFGS"),
    "optax_lbfgs": _in_turn((_LBFGS, 1)),
    "adam_lbfgs": _in_turn((optax.adam(_ADAM_RATE), _ADAM_SHARE), (_LBFGS, 1)),
}
