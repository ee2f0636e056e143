"""The experiments' data: named sets, the user's own LIBSVM files, ratings, images and text.

A named set is read from the folder ``ADGD_DATA_DIR``, else from the user's cache
(``~/.cache/adgd-jax`` on Linux), into which it is downloaded if its checksum is known. Downloads
are tested against a local server only. Whatever is wrong with a file raises :class:`DataError`,
which names the file and the cause; for a missing one, it says where to put it.

- Bundled with scikit-learn, and standardised: ``breast_cancer``, ``digits`` (5–9 against 0–4) and
  ``diabetes``.
- Downloaded from the LIBSVM collection: ``mushrooms``, ``w8a``, ``a1a``, ``a9a`` and ``covtype``.
- Not downloaded: the rest of `NAMES`, in LIBSVM's format. ``covtype100k`` is 100,000 unscaled rows
  of covtype, and stands in for it where only it is present. ``rcv1_small`` is 1,000 rows of RCV1.
- Downloaded by their own functions: MovieLens 100K (GroupLens; Harper and Konstan), CIFAR-10
  (Krizhevsky, Nair and Hinton), MNIST's test set (LeCun, Cortes and Burges), and a million
  characters of Shakespeare (gathered by Karpathy).

A LIBSVM file has lines ``label index:value ...``. Indices increase, and count from 1, or from 0 if
any is 0. It may be compressed with gzip, bzip2 or xz, be in UTF-8, UTF-16 or UTF-32, and have any
line endings, blank lines and ``#`` comments. Write ``./a1a`` for a file that has a set's name.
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
