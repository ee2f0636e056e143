"""The demo reaches the minima that independent solvers find. Its times are not tested."""

import csv
import subprocess
import sys

import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from experiments import demo


def newton(features, labels):
    """The least loss by Newton's method, its weights, and each prediction's error."""
    strength = 1 / (demo.L2 * len(labels))
    model = LogisticRegression(C=strength, solver="newton-cholesky", tol=1e-12)
    risk, (weights,) = model.fit(features, labels).predict_proba(features)[:, 1], model.coef_
    return log_loss(labels, risk) + demo.L2 / 2 * weights @ weights, weights, risk - labels


@pytest.mark.slow
def test_both_fits_agree_with_scikit_learn(tmp_path):
    demo.main(["--quick", "--output", str(tmp_path)])
    with (tmp_path / "demo-quick" / "demo.csv").open(encoding="utf-8") as file:
        free, bounded = (row for row in csv.DictReader(file) if "minimize" in row["solver"])
    assert free["reports success"] == bounded["reports success"] == "yes"
    assert (tmp_path / "demo-quick" / "demo.png").exists()
    with (tmp_path / "demo-quick" / "batch.csv").open(encoding="utf-8") as file:
        ours, scipys = csv.DictReader(file)
    assert int(ours["successes"]) == 20
    assert 0 <= float(scipys["mean loss"]) - float(ours["mean loss"]) < 1e-5

    features, benign = load_breast_cancer(return_X_y=True)
    features, labels = features[:, :5], 1 - benign
    assert float(free["loss"]) == pytest.approx(newton(features, labels)[0], rel=1e-9)
    # The weights of radius and area end on the bound, as the optimality conditions confirm.
    least, weights, errors = newton(features[:, [1, 2, 4]], labels)
    assert weights.min() > 0
    assert (errors @ features[:, [0, 3]]).min() > 0
    assert float(bounded["loss"]) == pytest.approx(least, rel=1e-9)


def test_it_imports_only_its_extra_and_leaves_float32_on(pytestconfig):
    code = "import sys, jax, experiments.demo; print(jax.numpy.ones(1).dtype, *sys.modules)"
    words = subprocess.check_output(
        [sys.executable, "-c", code], cwd=pytestconfig.rootpath, text=True
    ).split()
    assert words[0] == "float32"
    assert not {"cvxpy", "flax", "jaxopt", "orbax"} & set(words)
