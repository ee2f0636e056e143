"""The experiments' data: named sets, the user's own LIBSVM files, ratings, images and text.

A named set is read from the folder ``ADGD_DATA_DIR``, else from the user's cache, into which it is
downloaded if its checksum is known. Whatever is wrong with a file raises :class:`DataError`.
"""

from experiments.datasets._cifar import Cifar10, cifar10
from experiments.datasets._load import NAMES, is_local, load, load_pair
from experiments.datasets._mnist import mnist
from experiments.datasets._movielens import movielens
from experiments.datasets._shakespeare import shakespeare
from experiments.datasets._types import DataError, Dataset

__all__ = [
    "NAMES",
    "Cifar10",
    "DataError",
    "Dataset",
    "cifar10",
    "is_local",
    "load",
    "load_pair",
    "mnist",
    "movielens",
    "shakespeare",
]
