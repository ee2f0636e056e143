import tarfile

import numpy as np
import pytest

from experiments import datasets
from experiments.datasets import _cifar


@pytest.fixture
def batches(folder, monkeypatch):
    """Six files of two images: black but for one green pixel, and labelled by their file."""
    monkeypatch.setattr(_cifar, "_IMAGES_PER_FILE", 2)
    path = folder / "cifar-10-batches-bin"
    path.mkdir()
    for label, name in enumerate(["test_batch", *(f"data_batch_{n}" for n in range(1, 6))]):
        record = bytearray(3073)
        record[0], record[1 + 1024 + 5 * 32 + 7] = label, 200
        (path / f"{name}.bin").write_bytes(2 * record)
    return path


@pytest.mark.parametrize("packed", [False, True])
def test_images_are_height_width_channel(batches, packed):
    if packed:
        with tarfile.open(batches.with_name("cifar-10-binary.tar.gz"), "w:gz") as archive:
            archive.add(batches, batches.name)
        batches.rename(batches.with_name("aside"))
    data = datasets.cifar10()
    assert (data.train_images.shape, data.train_images.dtype) == ((10, 32, 32, 3), np.uint8)
    assert np.argwhere(data.test_images).tolist() == [[0, 5, 7, 1], [1, 5, 7, 1]]
    assert data.train_labels.tolist() == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert data.test_labels.tolist() == [0, 0]
    assert "subset" not in data.note


def test_missing_training_batches_make_a_subset(batches):
    (batches / "data_batch_2.bin").unlink()
    data = datasets.cifar10()
    assert data.train_labels.tolist() == [1, 1, 3, 3, 4, 4, 5, 5]
    assert "subset, 4 of 5 training batches" in data.note


@pytest.mark.parametrize(
    ("content", "cause"),
    [(bytes(3073), "cut short"), (bytes(6000), "cut short"), (b"\x0a" * 6146, "the label 10")],
    ids=["between records", "within a record", "label"],
)
def test_a_damaged_batch_is_refused(batches, refusal, content, cause):
    (batches / "data_batch_3.bin").write_bytes(content)
    message = refusal(datasets.cifar10)
    assert "data_batch_3.bin" in message
    assert cause in message


@pytest.mark.parametrize("prefix", ["test_batch", "data_batch"])
def test_both_halves_are_needed(batches, refusal, prefix):
    for path in batches.glob(f"{prefix}*"):
        path.unlink()
    assert f": {prefix}" in refusal(datasets.cifar10)


def test_a_damaged_archive_is_refused(folder, refusal):
    (folder / "cifar-10-binary.tar.gz").write_bytes(b"<html>")
    assert "damaged" in refusal(datasets.cifar10)


def test_the_real_test_set_has_a_thousand_images_of_each_class(dataset):
    assert np.bincount(dataset("cifar10").test_labels).tolist() == [1000] * 10
