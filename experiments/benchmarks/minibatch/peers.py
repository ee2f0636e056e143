"""The optimisers: ours, its ablations, and optax's tuning-free methods with a choice of moments."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib

import adgd_jax
from adgd_jax.methods.osgm_adam import AveragedOSGMAdamState
from experiments.benchmarks.minibatch.training import (
    WARMUP_SHARE,
    Entrant,
    Setting,
    cosine,
    warmed_up,
)

FIRST_EXPONENTS = range(-8, -5)  # A sweep starts with the rates 2⁻⁸ to 2⁻⁶.
LAST_EXPONENTS = (-24, 8)
# The values of `Setting.schedule`. Prodigy's authors recommend the cosine, and optax's
# documentation a warm-up and a linear decay.
CONSTANT, COSINE, LINEAR = range(3)
SCHEDULE_FREE_RATE = 0.0025  # optax's default.


def schedule(setting: Setting) -> optax.Schedule:
    """The schedule that ``setting`` picks, which peaks at 1."""
    linear = warmed_up(lambda steps: lambda count: 1 - count / steps, setting.steps)
    decay = cosine(setting.steps)
    return lambda count: jnp.array([1.0, decay(count), linear(count)])[setting.schedule]


def _b2(setting: Setting) -> jax.Array:
    return jnp.where(setting.nesterov, 0.99, 0.999)


def prodigy(setting: Setting) -> optax.GradientTransformation:
    """Prodigy. optax's has no Nesterov momentum, so its steps are rescaled to give that."""
    b1 = 0.9
    plain = contrib.prodigy(schedule(setting), (b1, _b2(setting)))

    def ahead(step: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
        """The step along b1·m + (1 − b1)·g, from that along m."""
        return jnp.where(
            setting.nesterov & (after != 0), (1 + b1 - b1 * before / after) * step, step
        )

    def update(
        grads: optax.Updates, state: contrib.ProdigyState, params: optax.Params
    ) -> tuple[optax.Updates, contrib.ProdigyState]:
        steps, new = plain.update(grads, state, params)
        return jax.tree.map(ahead, steps, state.exp_avg, new.exp_avg), new

    return optax.GradientTransformation(plain.init, update)


def _schedule_free(setting: Setting) -> optax.GradientTransformation:
    """Schedule-Free AdamW with a warm-up. It has no first moment, so its only choice is b2."""

    def rate(count: jax.Array) -> jax.Array:
        return SCHEDULE_FREE_RATE * jnp.minimum((count + 1) / (WARMUP_SHARE * setting.steps), 1)

    return contrib.schedule_free_adamw(rate, b2=_b2(setting))


def unlearned(setting: Setting) -> optax.GradientTransformation:
    """`osgm_adam`'s momentum, with rates that are not learned.

    Every leaf's is ``setting.rate``. If that is 0, each takes the ceiling that its size gives it.
    """
    ours = adgd_jax.osgm_adam()

    def update(
        grads: optax.Updates, state: optax.OptState, params: optax.Params
    ) -> tuple[optax.Updates, optax.OptState]:
        steps, state = ours.update(grads, state, params)

        def rescaled(step: jax.Array, learned: jax.Array, start: jax.Array) -> jax.Array:
            size = jnp.maximum(jnp.sqrt(jnp.mean(start**2)), 0.1)
            ceiling = 2.5 * size / jnp.sqrt(state.count + 250)
            return step / learned * jnp.where(setting.rate > 0, setting.rate, ceiling)

        return jax.tree.map(rescaled, steps, state.step_sizes, state.init_params), state

    return optax.GradientTransformation(ours.init, update)


OURS = Entrant(lambda setting: adgd_jax.osgm_adam(schedule(setting)))
AVERAGED = Entrant(lambda setting: adgd_jax.osgm_adam(average=True), adgd_jax.averaged_params)
UNLEARNED = Entrant(unlearned)
PRODIGY = Entrant(prodigy)
SCHEDULE_FREE = Entrant(_schedule_free, contrib.schedule_free_eval_params)


def answer(state: optax.OptState, params: optax.Params) -> optax.Params:
    """The weights to score: `osgm_adam`'s average if it keeps one, else ``params``."""
    is_averaged = isinstance(state, AveragedOSGMAdamState)
    return adgd_jax.averaged_params(state, params) if is_averaged else params


def best_rate(
    final_loss: Callable[[float, int], float], seeds: Sequence[int], margin: int = 2
) -> float:
    """The power of 2 at which the mean of ``final_loss(rate, seed)`` is least.

    The first seed sweeps three rates, and more until the best has ``margin`` beyond it on each
    side. All the seeds then choose, going on from there until both neighbours are worse.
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

    return 2.0 ** descend([descend(FIRST_EXPONENTS, seeds[:1], margin)], seeds, 1)
