"""The optimisers to beat: tuned Adam, and optax's tuning-free methods as their authors run them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib

from experiments.benchmarks.minibatch.training import WARMUP_SHARE, Entrant, warmup_cosine

FIRST_EXPONENTS = range(-9, -4)  # Adam's sweep starts with the rates 2⁻⁹ to 2⁻⁵.
LAST_EXPONENTS = (-24, 8)
DOG_AVERAGING = 8  # The γ of the polynomial-decay average in DoG's paper.


def cosine(steps: int) -> optax.Schedule:
    """A cosine decay from 1 to zero."""
    return optax.cosine_decay_schedule(1.0, steps)


def _warmup_linear(steps: int) -> optax.Schedule:
    warmup = round(WARMUP_SHARE * steps)
    rise = optax.linear_schedule(1 / warmup, 1, warmup)  # From 0, optax 0.2.9 computes 0/0.
    parts = [rise, optax.linear_schedule(1, 0, steps - warmup)]
    return optax.join_schedules(parts, [warmup])


class _Averaged(NamedTuple):
    inner: optax.OptState
    steps: jax.Array
    average: optax.Params


def _averaged_dog() -> optax.GradientTransformation:
    dog = contrib.dog()

    def update(
        grads: optax.Updates, state: _Averaged, params: optax.Params
    ) -> tuple[optax.Updates, _Averaged]:
        updates, inner = dog.update(grads, state.inner, params)
        steps, new = state.steps + 1, optax.apply_updates(params, updates)
        weight = (1 + DOG_AVERAGING) / (steps + DOG_AVERAGING)
        return updates, _Averaged(
            inner, steps, optax.incremental_update(new, state.average, weight)
        )

    return optax.GradientTransformation(lambda x: _Averaged(dog.init(x), jnp.int32(0), x), update)


# Prodigy's authors recommend the first schedule, and optax's documentation the second.
TUNING_FREE = {
    "Prodigy": Entrant(lambda steps, _: contrib.prodigy(cosine(steps))),
    "Prodigy, linear": Entrant(lambda steps, _: contrib.prodigy(_warmup_linear(steps))),
    "Mechanic": Entrant(lambda steps, _: contrib.mechanize(optax.adam(warmup_cosine(steps)))),
    "DoG": Entrant(lambda steps, _: _averaged_dog(), lambda state, _: state.average),
    "Schedule-Free": Entrant(
        lambda steps, _: contrib.schedule_free_adamw(warmup_steps=round(WARMUP_SHARE * steps)),
        contrib.schedule_free_eval_params,
    ),
}


def best_rate(final_loss: Callable[[float, int], float], seeds: Sequence[int]) -> float:
    """The power of 2 at which the mean of ``final_loss(rate, seed)`` is least.

    The first seed sweeps five rates, and more until the best has two beyond it on each side. All
    the seeds then choose, going on from there until both neighbours are worse.
    """

    def descend(exponents: Sequence[int], seeds: Sequence[int], margin: int) -> int:
        def mean(exponent: int) -> float:
            value = float(np.mean([final_loss(2.0**exponent, seed) for seed in seeds]))
            return value if math.isfinite(value) else math.inf

        losses = {exponent: mean(exponent) for exponent in exponents}
        while True:
            best = min(sorted(losses), key=losses.__getitem__)
            near = np.clip(range(best - margin, best + margin + 1), *LAST_EXPONENTS).tolist()
            if not (untried := set(near) - set(losses)):
                return best
            losses |= {exponent: mean(exponent) for exponent in untried}

    return 2.0 ** descend([descend(FIRST_EXPONENTS, seeds[:1], 2)], seeds, 1)
