"""The small sets that come with scikit-learn, and so need no network."""

import sklearn.datasets
from sklearn.preprocessing import StandardScaler

from experiments.datasets._types import Dataset

NAMES = ("breast_cancer", "diabetes", "digits")


def load(name: str) -> Dataset:
    """One of ``NAMES``, with every column that varies scaled to mean 0 and variance 1."""
    features, labels = getattr(sklearn.datasets, f"load_{name}")(return_X_y=True)
    note = "bundled with scikit-learn, features standardised"
    if name == "digits":
        labels, note = labels >= 5, f"{note}, digits 5 to 9 against 0 to 4"
    return Dataset(name, StandardScaler().fit_transform(features), labels.astype(float), note)
