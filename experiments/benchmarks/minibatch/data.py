"""The tasks' examples, shuffled once and split into those to train on and those held out."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import sklearn.datasets

from experiments import datasets

HELD_OUT_SHARE = 0.2
ALPHABET = 65  # The distinct characters in Shakespeare's text.
USERS, FILMS = 943, 1682


class Examples(NamedTuple):
    """Inputs and targets, a row for each example."""

    inputs: np.ndarray
    targets: np.ndarray


class Split(NamedTuple):
    """The examples to train on, and those held out."""

    train: Examples
    held_out: Examples


def _shuffled(inputs: np.ndarray, targets: np.ndarray) -> Examples:
    order = np.random.default_rng(0).permutation(len(inputs))
    return Examples(inputs[order], targets[order])


def _cut(inputs: np.ndarray, targets: np.ndarray) -> Split:
    end = round((1 - HELD_OUT_SHARE) * len(inputs))
    return Split(_shuffled(inputs[:end], targets[:end]), _shuffled(inputs[end:], targets[end:]))


def split(inputs: np.ndarray, targets: np.ndarray) -> Split:
    """The examples, with a random share held out."""
    return _cut(*_shuffled(inputs, targets))


def _pooled(images: np.ndarray, factor: int) -> np.ndarray:
    """Images of bytes, with channels last, as means over squares and scaled to [0, 1]."""
    count, side, _, channels = images.shape
    squares = images.reshape(count, side // factor, factor, side // factor, factor, channels)
    return squares.mean((2, 4), dtype=np.float32) / 255


def digits() -> Split:
    """scikit-learn's 8 × 8 digits, with a fifth of the labels drawn anew."""
    images, labels = sklearn.datasets.load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    labels = np.where(rng.random(len(labels)) < 0.2, rng.permutation(labels), labels)
    return split((images / 16).astype(np.float32), labels.astype(np.int32))


def digit_images() -> Split:
    """`digits`, as images with one channel."""
    return Split(*(Examples(x.reshape(-1, 8, 8, 1), y) for x, y in digits()))


@functools.cache
def table(name: str, standardise: bool = False) -> Split:
    """A LIBSVM set. Two distinct labels become the classes 0 and 1; more are real targets."""
    data = datasets.load(name)
    features = data.features.toarray().astype(np.float32)
    if standardise:
        features = (features - features.mean(0)) / np.maximum(features.std(0), 1e-6)
    values, classes = np.unique(data.labels, return_inverse=True)
    targets = (
        classes.astype(np.int32) if len(values) == 2 else data.labels[:, None].astype(np.float32)
    )
    return split(features, targets)


@functools.cache
def mnist(shifts: tuple[int, ...] = (-2, 0, 2)) -> Split:
    """MNIST at 14 × 14, moved by each pair of ``shifts``: too many for a small net to memorise."""

    def moved(images: np.ndarray, labels: np.ndarray) -> Examples:
        pairs = itertools.product(shifts, repeat=2)
        copies = [_pooled(np.roll(images[..., None], pair, (1, 2)), 2) for pair in pairs]
        return _shuffled(np.concatenate(copies), np.tile(labels, len(copies)))

    return Split(*itertools.starmap(moved, split(*datasets.mnist())))


def mnist_pixels() -> Split:
    """MNIST's images as their own targets."""
    pixels = (part.inputs.reshape(len(part.inputs), -1) for part in mnist((0,)))
    return Split(*(Examples(x, x) for x in pixels))


@functools.cache
def cifar(side: int) -> Split:
    """CIFAR-10's first 20,000 training images, shrunk to ``side`` and roughly standardised."""
    data = datasets.cifar10()
    images, labels = data.train_images[:20_000], data.train_labels[:20_000]
    return split(4 * _pooled(images, 32 // side) - 2, labels)


@functools.cache
def movielens() -> Split:
    """Pairs of a user and a film, and the rating less the mean of all."""
    ratings = datasets.movielens().tocoo()
    pairs = np.stack([ratings.row, ratings.col], axis=1).astype(np.int32)
    return split(pairs, (ratings.data - ratings.data.mean()).astype(np.float32)[:, None])


@functools.cache
def text(context: int, last_only: bool = False, part: tuple[float, float] = (0, 1)) -> Split:
    """Windows of a ``part`` of Shakespeare, whose end is held out.

    The targets are the characters that follow each of the window's, or only its last.
    """
    characters = np.frombuffer(datasets.shakespeare().encode(), np.uint8)
    codes = np.unique(characters, return_inverse=True)[1].astype(np.uint8)
    start, stop = (round(share * len(codes)) for share in part)
    windows = np.lib.stride_tricks.sliding_window_view(codes[start:stop], context + 1)
    return _cut(windows[:, :-1], windows[:, -1] if last_only else windows[:, 1:])


@functools.cache
def photograph() -> Split:
    """The positions of a photograph's pixels and their brightness, all between −1 and 1."""
    image = _pooled(sklearn.datasets.load_sample_image("china.jpg")[None, :384, :384], 3)[0]
    axis = np.linspace(-1, 1, len(image), dtype=np.float32)
    positions = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return split(positions, 2 * image.mean(axis=-1).reshape(-1, 1) - 1)
