"""What a program may have stored: pickles of every kind of object, and checkpoints of solves.

Run against a release, ``python -m tests.integration.stored_objects`` writes that release's
fixtures. They are never written again: later versions must open them.
"""

import pickle

import jax
import numpy as np
import optax
from flax import nnx

import adgd_jax
from adgd_jax import prox
from adgd_jax.prox import _separable
from tests.integration import saved_runs
from tests.integration.methods import VARIANTS

CURVATURES = np.float32([1, 3, 10, 30, 100])
CENTRE = np.float32([2, -3, 0.01, -0.5, 4])
START = np.zeros(5, np.float32)
SHRUNK = np.sign(CENTRE) * np.maximum(abs(CENTRE) - 0.5 / CURVATURES, 0)
# For each default solve, its options, and its answer from the formula for a separable quadratic.
SOLVES = {
    "free": ({}, CENTRE),
    "box": ({"prox": prox.box(-1.0, 3.0)}, np.clip(CENTRE, -1, 3)),
    "l1": ({"prox": prox.l1(0.5)}, SHRUNK),
    "bounded_l1": ({"prox": prox.l1(0.5), "bounds": (-1.0, 3.0)}, np.clip(SHRUNK, -1, 3)),
}
POINT = {"a": np.float32([3, -0.25]), "b": np.float32([[1, 2], [-2, 0.5]])}


def loss(x):
    return (CURVATURES * (x - CENTRE) ** 2).sum() / 2


def line(x, slope, intercept):
    return slope * x + intercept


class Model(nnx.Module):
    """Flax's own layers hold local functions, which cannot be pickled."""

    def __init__(self):
        self.weights = nnx.Param(jax.numpy.asarray(START))


def model_loss(model):
    return loss(model.weights[...])


def stopped(name):
    """A default solve, stopped after three steps. Those of 0.1.0 took four."""
    return adgd_jax.minimize(loss, START, max_steps=3, **SOLVES[name][0])


def operators():
    return {
        "l1": prox.l1(0.5),
        "masked_l1": prox.l1(0.5, mask={"a": True, "b": False}),
        "elastic_net": prox.elastic_net(0.5, 0.25),
        "nonnegative": prox.nonnegative(),
        "box": prox.box(-1.0, {"a": np.float32([1, 2]), "b": 0.75}),
        "l2_ball": prox.l2_ball(2.0),
        "simplex": prox.simplex(),
        "group_l2": prox.group_l2(0.5, axis=0),
        "nuclear": prox.nuclear(0.5, mask={"a": False, "b": True}),
        "bounded_l1": _separable.with_bounds(prox.l1(0.5), -1.0, 1.5),
        "custom": prox.custom(optax.projections.projection_l1_ball),
    }


def write_fixtures(version):
    runs = {name: saved_runs.advance(name, saved_runs.begin(name), 7) for name in VARIANTS}
    results = {name: stopped(name) for name in SOLVES}
    grid = {"alpha": [0.3, 0.5]}
    objects = {
        # Each run is pickled apart, so that one that cannot be opened hides no other.
        "methods": {
            name: pickle.dumps((run, saved_runs.step(name, run)["params"]))
            for name, run in runs.items()
        },
        **results,
        "nnx": adgd_jax.minimize(model_loss, Model(), max_steps=3),
        "ssbroyden": adgd_jax.minimize(loss, START, adgd_jax.ssbroyden(), max_steps=3),
        "constrained": adgd_jax.minimize(
            loss, START, constraints=adgd_jax.Constraint(jax.numpy.sum, upper=0.0)
        ),
        "curve_fit": adgd_jax.curve_fit(line, CURVATURES, CENTRE),
        "uncertainty": adgd_jax.uncertainty(loss, CENTRE),
        "sweep": adgd_jax.sweep(loss, START, adgd_jax.adgd, grid, max_steps=3, history=True),
        "operators": {
            name: (operator, operator.apply(POINT, 0.5), operator.penalty(POINT))
            for name, operator in operators().items()
        },
    }
    folder = saved_runs.FIXTURES / f"{version}-pickles"
    folder.mkdir()  # It raises if the release has its fixtures.
    for name, value in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    folder = saved_runs.FIXTURES / f"{version}-solves"
    for name in *SOLVES, "curve_fit", "uncertainty":
        saved_runs.save(folder / name, jax.device_get(objects[name]))
        # Orbax only looks for this marker, but writes the checkpoint's absolute path into it.
        for marker in folder.glob("*/commit_success.txt"):
            marker.write_text("")


if __name__ == "__main__":
    # By its full name, which is the one that the pickles must record for `Model`.
    from tests.integration import stored_objects

    stored_objects.write_fixtures(adgd_jax.__version__)
