"""Runs in which a learned rate can destroy a model. Each has a score beyond which it collapsed."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments import datasets
from experiments.benchmarks.minibatch import cartpole, data, peers
from experiments.benchmarks.minibatch.models import MLP
from experiments.benchmarks.minibatch.results import Row

Optimizer: TypeAlias = optax.GradientTransformation
Loss = Callable[[optax.Params, jax.Array, jax.Array], jax.Array]

NETWORK = MLP((32, 32, 1))
INPUTS, NOISE = 8, 0.3


class Stress(NamedTuple):
    """A task.

    Attributes:
        score: Trains with an optimiser, from a key.
        steps: The length of the run.
        measure: What the score is.
        limit: The worst score that is no collapse.
        sign: 1 if a lower score is better, else −1.
    """

    score: Callable[[Optimizer, jax.Array], jax.Array]
    steps: int
    measure: str
    limit: float
    sign: int = 1


def _train(
    optimizer: Optimizer, loss: Loss, params: optax.Params, key: jax.Array, steps: int
) -> optax.Params:
    """``loss`` takes the params, a key for its batch and the number of the step."""

    def step(carry: chex.ArrayTree, t: jax.Array) -> tuple[chex.ArrayTree, None]:
        params, state = carry
        grads = jax.grad(loss)(params, jax.random.fold_in(key, t), t)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    params, state = jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))[0]
    return peers.answer(state, params)


def far_scalar(
    optimizer: Optimizer,
    key: jax.Array,
    goal: float,
    load: Callable[[], data.Split] = lambda: data.mnist((0,)),
) -> jax.Array:
    """A classifier's accuracy, when an unrelated scalar must travel from 0 to ``goal``."""
    model, (train, held_out) = MLP((32, 32, 10)), jax.tree.map(jnp.asarray, load())
    first, second = jax.random.split(key)

    def loss(params: optax.Params, key: jax.Array, t: jax.Array) -> jax.Array:
        rows = jax.random.randint(key, (32,), 0, len(train.inputs))
        logits = model.apply(params[0], train.inputs[rows])
        errors = optax.softmax_cross_entropy_with_integer_labels(logits, train.targets[rows])
        return errors.mean() + (params[1] - goal) ** 2

    start = model.init(first, train.inputs[:1]), jnp.zeros(())
    logits = model.apply(_train(optimizer, loss, start, second, 1000)[0], held_out.inputs)
    return jnp.mean(jnp.argmax(jnp.asarray(logits), axis=1) == held_out.targets)


def _signal(x: jax.Array) -> jax.Array:
    """A function of mean 0 and variance about 1, for normal inputs."""
    return (jnp.tanh(2 * x[:, 0]) + x[:, 1] * x[:, 2] + jnp.sin(x[:, 3] + x[:, 4])) / 1.46


def regression(
    optimizer: Optimizer,
    key: jax.Array,
    steps: int,
    shift: float = 0.0,
    period: int | None = None,
    wild: float | None = None,
) -> jax.Array:
    """A ReLU network's squared error on new inputs, less the noise. Predicting the mean gives 1.

    Args:
        optimizer: What it trains with.
        key: Picks the weights and the batches.
        steps: The length of the run.
        shift: Added to the targets.
        period: The steps after which the target's inputs change places and its sign flips.
        wild: One label has this value, at one of the ten steps from the 500th.
    """
    keys = jax.random.split(key, 4)
    spike = 500 + jax.random.randint(keys[0], (), 0, 10)

    def errors(params: optax.Params, x: jax.Array, t: chex.Numeric) -> jax.Array:
        phase = 0 if period is None else t // period
        targets = shift + (1 - 2 * (phase % 2)) * _signal(jnp.roll(x, phase, axis=1))
        return jnp.asarray(NETWORK.apply(params, x))[:, 0] - targets

    def loss(params: optax.Params, key: jax.Array, t: jax.Array) -> jax.Array:
        draws = jax.random.normal(key, (32, INPUTS + 1))
        residuals = errors(params, draws[:, 1:], t) - NOISE * draws[:, 0]
        if wild is not None:
            residuals = residuals.at[0].subtract(wild * (t == spike))
        return jnp.mean(residuals**2)

    x = jax.random.normal(keys[1], (2048, INPUTS))
    params = _train(optimizer, loss, NETWORK.init(keys[2], x), keys[3], steps)
    return jnp.mean(errors(params, x, steps - 1) ** 2)


def rare_rows(optimizer: Optimizer, key: jax.Array) -> jax.Array:
    """The squared error on embedded words that follow Zipf's law. Predicting the mean gives 1.

    In the whole run, the rarest words are seen about twice.
    """
    words, keys = 4000, jax.random.split(key, 5)
    meanings, head = jax.random.normal(keys[0], (words,)), MLP((16, 1))

    def errors(params: optax.Params, key: jax.Array, size: int) -> jax.Array:
        rows = (words ** jax.random.uniform(key, (size,))).astype(int)
        return jnp.asarray(head.apply(params[1], params[0][rows]))[:, 0] - meanings[rows]

    def loss(params: optax.Params, key: jax.Array, t: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        return jnp.mean((errors(params, first, 32) - NOISE * jax.random.normal(second, (32,))) ** 2)

    table = 0.02 * jax.random.normal(keys[1], (words, 4))
    params = _train(optimizer, loss, (table, head.init(keys[2], table)), keys[3], 2000)
    return jnp.mean(errors(params, keys[4], 8192) ** 2)


def ratings(optimizer: Optimizer, key: jax.Array) -> jax.Array:
    """The training error of MovieLens' penalised factors, while a global mean travels from 0."""
    table, keys = datasets.movielens().tocoo(), jax.random.split(key, 3)
    examples = jnp.asarray(table.row), jnp.asarray(table.col), jnp.asarray(table.data, "float32")

    def terms(params: Any, users: jax.Array, films: jax.Array, stars: jax.Array) -> Any:
        u, v = params["users"][users], params["films"][films]
        biases = params["mean"] + params["user_bias"][users] + params["film_bias"][films]
        return (jnp.sum(u * v, axis=1) + biases - stars) ** 2, jnp.sum(u**2 + v**2, axis=1)

    def loss(params: optax.Params, key: jax.Array, t: jax.Array) -> jax.Array:
        rows = jax.random.randint(key, (256,), 0, table.nnz)
        errors, sizes = terms(params, *(column[rows] for column in examples))
        return jnp.mean(errors + 0.1 * sizes)

    start = {
        "users": 0.1 * jax.random.normal(keys[0], (data.USERS, 16)),
        "films": 0.1 * jax.random.normal(keys[1], (data.FILMS, 16)),
        "user_bias": jnp.zeros(data.USERS),
        "film_bias": jnp.zeros(data.FILMS),
        "mean": jnp.zeros(()),
    }
    return jnp.sqrt(jnp.mean(terms(_train(optimizer, loss, start, keys[2], 4000), *examples)[0]))


def far_mean(optimizer: Optimizer, key: jax.Array) -> jax.Array:
    """The relative error of a variational mean that must reach 50,000, beside a learned noise."""

    def loss(params: Any, key: jax.Array, t: jax.Array) -> jax.Array:
        (mean, log_spread, log_noise), draws = params, jax.random.normal(key, (33,))
        errors = 50_000 + 5000 * draws[1:] - (mean + jnp.exp(log_spread) * draws[0])
        return jnp.mean((errors / jnp.exp(log_noise)) ** 2) / 2 + log_noise - log_spread / 1000

    start = [jnp.zeros(())] * 3
    return jnp.abs(jax.tree.leaves(_train(optimizer, loss, start, key, 4000))[0] / 50_000 - 1)


def _regression(steps: int, limit: float, **options: Any) -> Stress:
    return Stress(functools.partial(regression, steps=steps, **options), steps, "error", limit)


TASKS = {
    "scalar-to-10": Stress(functools.partial(far_scalar, goal=10), 1000, "accuracy", 0.85, -1),
    "scalar-to-100": Stress(functools.partial(far_scalar, goal=100), 1000, "accuracy", 0.85, -1),
    "targets-plus-100": _regression(4000, 1, shift=100),
    # Here even Adam at its best leaves almost half of the variance.
    "targets-plus-2000": _regression(4000, 10, shift=2000),
    "cartpole": Stress(cartpole.episode_length, cartpole.STEPS, "episode length", 100, -1),
    "shifting-stream": _regression(10_000, 0.5, period=1000),
    "rare-rows": Stress(rare_rows, 2000, "error", 0.5),
    "wild-label": _regression(10_000, 0.5, wild=1e9),
    # The biases alone reach 0.91.
    "ratings": Stress(ratings, 4000, "error", 0.85),
    "mean-to-50000": Stress(far_mean, 4000, "error", 0.1),
}
QUICK = {"targets-plus-3": _regression(600, 1, shift=3)}


def compare(
    name: str, task: Stress, builds: Mapping[str, Callable[[int], Optimizer]], seeds: Sequence[int]
) -> list[Row]:
    """A row for each optimiser, which ``builds`` makes from the number of steps."""
    rows: list[Row] = []
    for label, build in builds.items():
        run = jax.jit(functools.partial(task.score, build(task.steps)))
        costs = task.sign * np.array([run(jax.random.key(seed)) for seed in seeds])
        costs = np.where(np.isnan(costs), np.inf, costs)
        rows.append(
            {
                "task": name,
                "score": task.measure,
                "optimiser": label,
                "median": task.sign * float(np.median(costs)),
                "worst": task.sign * float(costs.max()),
                "collapsed": int(np.sum(costs > task.sign * task.limit)),
            }
        )
    return rows
