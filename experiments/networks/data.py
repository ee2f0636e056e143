"""Labelled images, and their batches in an order that the seed and the epoch fix."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from experiments import datasets

_PADDING = 4
# Of CIFAR-10's pixels, over all three colours.
_MEAN, _DEVIATION = 121.0, 64.0


class Split(NamedTuple):
    """Inputs and their labels. Colour images stay in bytes until they are on the device."""

    inputs: np.ndarray
    labels: np.ndarray


class Data(NamedTuple):
    """A training and a test set. ``note`` says what they are: print it with any result."""

    name: str
    train: Split
    test: Split
    note: str


def cifar10(limit: int | None = None, test_limit: int | None = None) -> Data:
    """CIFAR-10, with at most ``limit`` training images and ``test_limit`` test images."""
    full = datasets.cifar10()
    train = Split(full.train_images[:limit], full.train_labels[:limit])
    test = Split(full.test_images[:test_limit], full.test_labels[:test_limit])
    note = (
        f"CIFAR-10, {len(train.labels):,} of its 50,000 training images "
        f"and {len(test.labels):,} of its 10,000 test images"
    )
    return Data("cifar10", train, test, note)


def digits(limit: int | None = None) -> Data:
    """scikit-learn's digits, a quarter of them held out."""
    pixels, labels = load_digits(return_X_y=True)
    x_train, x_test, y_train, y_test = train_test_split(
        np.float32(pixels / 16), np.int32(labels), test_size=0.25, random_state=0, stratify=labels
    )
    train = Split(x_train[:limit], y_train[:limit])
    note = f"scikit-learn's bundled digits, {len(train.labels):,} to train, {len(y_test)} to test"
    return Data("digits", train, Split(x_test, y_test), note)


def generated(count: int) -> Data:
    """A stand-in for CIFAR-10: noisy images, ``count`` in each set, whose class is their tint."""
    rng = np.random.default_rng(0)
    tints = rng.normal(_MEAN, 32, (10, 1, 1, 3))

    def draw() -> Split:
        labels = rng.integers(10, size=count, dtype=np.int32)
        images = rng.normal(tints[labels], _DEVIATION, (count, 32, 32, 3))
        return Split(images.clip(0, 255).astype(np.uint8), labels)

    return Data("generated", draw(), draw(), f"{count:,} generated images, not CIFAR-10")


def batches(split: Split, size: int, seed: int, epoch: int) -> Iterator[Split]:
    """One shuffled epoch of whole batches. Colour images are cropped and flipped at random."""
    rng = np.random.default_rng([seed, epoch])
    order = rng.permutation(len(split.labels))
    for rows in order[: len(order) // size * size].reshape(-1, size):
        inputs = split.inputs[rows]
        yield Split(augment(inputs, rng) if inputs.ndim == 4 else inputs, split.labels[rows])


def augment(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random crop of each image padded with black, mirrored half of the time."""
    count, margin = len(images), (_PADDING, _PADDING)
    padded = np.pad(images, ((0, 0), margin, margin, (0, 0)))
    crops = sliding_window_view(padded, images.shape[1:], axis=(1, 2, 3))
    top, left = rng.integers(2 * _PADDING + 1, size=(2, count))
    images = crops[np.arange(count), top, left, 0]
    mirrored = rng.random(count) < 0.5
    images[mirrored] = images[mirrored].take(np.arange(images.shape[2])[::-1], axis=2)
    return images


def standardize(inputs: jax.Array) -> jax.Array:
    """Bytes as floats of mean 0 and variance 1; floats as they are."""
    if inputs.dtype != jnp.uint8:
        return inputs
    return (inputs.astype(jnp.float32) - _MEAN) / _DEVIATION
