"""MNIST's IDX files, and Shakespeare's text."""

import gzip

import numpy as np
import pytest

from experiments import datasets

IMAGES = bytes.fromhex("00000803 00002710 0000001c 0000001c") + bytes(range(196)) * 40_000
LABELS = bytes.fromhex("00000801 00002710") + bytes(range(10)) * 1000


def write(folder, images):
    (folder / "t10k-images-idx3-ubyte.gz").write_bytes(images)
    (folder / "t10k-labels-idx1-ubyte.gz").write_bytes(gzip.compress(LABELS))


def test_mnist_is_read_row_by_row(folder):
    write(folder, gzip.compress(IMAGES, 1))
    images, labels = datasets.mnist()
    assert (images.shape, images[0, 1, 2]) == ((10_000, 28, 28), 30)
    np.testing.assert_array_equal(labels, np.arange(10_000) % 10)


@pytest.mark.parametrize(
    "images",
    [gzip.compress(IMAGES[:99]), gzip.compress(LABELS), gzip.compress(LABELS)[:-9], b"<html>"],
    ids=["short", "labels", "cut archive", "not an archive"],
)
def test_a_bad_mnist_file_is_named(folder, refusal, images):
    write(folder, images)
    assert "t10k-images-idx3-ubyte.gz" in refusal(datasets.mnist)


def test_a_text_that_is_cut_short_is_refused(folder, refusal):
    (folder / "tinyshakespeare.txt").write_text("First Citizen:")
    assert "cut short: 14 characters" in refusal(datasets.shakespeare)
