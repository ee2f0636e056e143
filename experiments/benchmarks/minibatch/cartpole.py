"""PPO on CartPole, with the actor and the critic under one optimiser and rewards left unscaled."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from experiments.benchmarks.minibatch import peers
from experiments.benchmarks.minibatch.models import MLP

CARTS, HORIZON, ROUNDS = 16, 128, 64
EPOCHS, MINIBATCHES = 4, 4
STEPS = ROUNDS * EPOCHS * MINIBATCHES
LONGEST_EPISODE = 500
DISCOUNT, TRACE, CLIP = 0.99, 0.95, 0.2

ACTOR, CRITIC = MLP((64, 64, 2), "tanh"), MLP((64, 64, 1), "tanh")


class Carts(NamedTuple):
    """Each cart's position, speed, angle and angular speed, and the steps of its episode."""

    states: jax.Array
    ages: jax.Array


class Experience(NamedTuple):
    """What the carts did, with a row for each cart and step."""

    states: jax.Array
    actions: jax.Array
    log_chances: jax.Array
    advantages: jax.Array
    returns: jax.Array


def _fresh(key: jax.Array) -> Carts:
    states = jax.random.uniform(key, (CARTS, 4), minval=-0.05, maxval=0.05)
    return Carts(states, jnp.zeros(CARTS, int))


def _push(carts: Carts, actions: jax.Array, key: jax.Array) -> tuple[Carts, jax.Array]:
    """Barto, Sutton and Anderson's dynamics for 0.02 s. A cart whose episode ends starts anew."""
    _, speed, angle, spin = carts.states.T
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    drive = (20.0 * actions - 10 + 0.05 * spin**2 * sin) / 1.1
    turn = (9.8 * sin - cos * drive) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    change = jnp.stack([speed, drive - 0.05 * turn * cos / 1.1, spin, turn], axis=1)
    states, ages = carts.states + 0.02 * change, carts.ages + 1
    ended = (abs(states[:, 0]) > 2.4) | (abs(states[:, 2]) > 0.2094) | (ages >= LONGEST_EPISODE)
    return Carts(jnp.where(ended[:, None], _fresh(key).states, states), ages * ~ended), ended


def _play(
    params: chex.ArrayTree, carts: Carts, key: jax.Array, steps: int
) -> tuple[Carts, tuple[jax.Array, ...]]:
    def step(carts: Carts, keys: jax.Array) -> tuple[Carts, tuple[jax.Array, ...]]:
        actions = jax.random.categorical(keys[0], _logits(params, carts.states))
        after, ended = _push(carts, actions, keys[1])
        return after, (carts.states, actions, ended)

    return jax.lax.scan(step, carts, jax.random.split(key, (steps, 2)))


def _logits(params: chex.ArrayTree, states: jax.Array) -> jax.Array:
    return jnp.asarray(ACTOR.apply(params[0], states))


def _values(params: chex.ArrayTree, states: jax.Array) -> jax.Array:
    return jnp.asarray(CRITIC.apply(params[1], states))[:, 0]


def _log_chances(params: chex.ArrayTree, states: jax.Array, actions: jax.Array) -> jax.Array:
    return -optax.softmax_cross_entropy(_logits(params, states), jax.nn.one_hot(actions, 2))


def _gather(params: chex.ArrayTree, carts: Carts, key: jax.Array) -> tuple[Carts, Experience]:
    carts, (states, actions, ended) = _play(params, carts, key, HORIZON)
    states, actions = states.reshape(-1, 4), actions.ravel()
    values = _values(params, jnp.concatenate([states, carts.states])).reshape(-1, CARTS)
    errors = 1 + DISCOUNT * ~ended * values[1:] - values[:-1]

    def back(later: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        advantage = now[0] + DISCOUNT * TRACE * ~now[1] * later
        return advantage, advantage

    advantages = jax.lax.scan(back, jnp.zeros(CARTS), (errors, ended), reverse=True)[1].ravel()
    chances = _log_chances(params, states, actions)
    return carts, Experience(states, actions, chances, advantages, advantages + values[:-1].ravel())


def _loss(params: chex.ArrayTree, batch: Experience) -> jax.Array:
    ratios = jnp.exp(_log_chances(params, batch.states, batch.actions) - batch.log_chances)
    advantages = jax.nn.standardize(batch.advantages)
    gains = jnp.minimum(ratios * advantages, jnp.clip(ratios, 1 - CLIP, 1 + CLIP) * advantages)
    return jnp.mean(optax.l2_loss(_values(params, batch.states), batch.returns) - gains)


def episode_length(optimizer: optax.GradientTransformation, key: jax.Array) -> jax.Array:
    """Trains, and returns the mean length of the final policy's episodes."""
    keys = jax.random.split(key, 6)
    carts = _fresh(keys[0])
    params = ACTOR.init(keys[1], carts.states), CRITIC.init(keys[2], carts.states)

    def one_round(carry: chex.ArrayTree, keys: jax.Array) -> tuple[chex.ArrayTree, None]:
        (params, state), carts = carry
        carts, experience = _gather(params, carts, keys[0])

        def step(carry: chex.ArrayTree, rows: jax.Array) -> tuple[chex.ArrayTree, None]:
            params, state = carry
            grads = jax.grad(_loss)(params, jax.tree.map(lambda x: x[rows], experience))
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        orders = jax.vmap(lambda key: jax.random.permutation(key, CARTS * HORIZON))(keys[1:])
        batches = orders.reshape(EPOCHS * MINIBATCHES, -1)
        return (jax.lax.scan(step, (params, state), batches)[0], carts), None

    start = (params, optimizer.init(params)), carts
    (params, state), _ = jax.lax.scan(
        one_round, start, jax.random.split(keys[3], (ROUNDS, 1 + EPOCHS))
    )[0]
    params = peers.answer(state, params)
    ended = _play(params, _fresh(keys[4]), keys[5], LONGEST_EPISODE)[1][2]
    return jnp.mean(ended.argmax(axis=0) + 1.0)
