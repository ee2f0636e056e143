"""Each experiment, at a tiny size, from its command line to the files that it writes."""

import csv
import json
import re

import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from adgd_jax import problems
from experiments import (
    cubic,
    datasets,
    logistic,
    matrix_factorization,
    osgm_least_squares,
    osgm_svm,
    smoothed_hinge,
    step_rules,
)
from experiments.harness import _race
from experiments.harness._optimal_diagonal import optimal_diagonal
from experiments.harness._style import STYLES

pytestmark = pytest.mark.slow


class Output:
    """What an experiment wrote."""

    def __init__(self, experiment, folder, *options):
        self.argv = ["--quick", "--output", str(folder), *options]
        experiment.main(self.argv)
        (self.folder,) = folder.iterdir()

    def column(self, heading, table="convergence", problem=""):
        with (self.folder / f"{table}.csv").open(encoding="utf-8") as file:
            rows = [row for row in csv.DictReader(file) if row["problem"].endswith(problem)]
        return {row["method"]: float(row[heading] or "inf") for row in rows}

    def curve(self, method, figure="convergence"):
        panels = json.loads((self.folder / f"{figure}.json").read_text(encoding="utf-8"))
        return np.array(panels[0]["curves"][method], float)


class Cancer:
    """The paper's logistic problem on the bundled data, in NumPy and scikit-learn."""

    def __init__(self):
        _, features, labels, _ = datasets.load("breast_cancer")
        self.rows, n = features * (2 * labels[:, None] - 1), len(labels)
        self.loss_smoothness = np.linalg.norm(features, 2) ** 2 / (4 * n)
        self.l2 = self.loss_smoothness / (10 * n)
        self.smoothness = self.loss_smoothness + self.l2
        self.first_gradient = -self.rows.mean(axis=0) / 2
        model = LogisticRegression(
            C=1 / (n * self.l2), fit_intercept=False, solver="newton-cholesky", tol=1e-12
        )
        self.optimal_value = self.value(model.fit(features, labels).coef_[0])

    def value(self, x):
        return np.logaddexp(0, -self.rows @ x).mean() + self.l2 / 2 * x @ x

    def first_gap(self, step):
        return self.value(-step * self.first_gradient) - self.optimal_value


@pytest.fixture(scope="module")
def cancer():
    return Cancer()


@pytest.fixture
def only(monkeypatch):
    """Cuts every race down to the entrants whose names match, since each takes a compilation."""

    def keep(pattern):
        def race(title, problem, entrants, whole=_race.race, **options):
            assert {entrant.name for entrant in entrants} <= set(STYLES)
            kept = [entrant for entrant in entrants if re.fullmatch(pattern, entrant.name)]
            return whole(title, problem, kept, **options)

        monkeypatch.setattr(_race, "race", race)

    return keep


def test_logistic(tmp_path, cancer, capsys):
    output = Output(logistic, tmp_path)
    assert not jax.config.jax_enable_x64
    assert "bundled with scikit-learn" in capsys.readouterr().out

    calls, gaps = output.curve("gd")
    assert calls[-1] == 1000
    expected = [cancer.first_gap(0), cancer.first_gap(1 / cancer.smoothness)]
    np.testing.assert_allclose(gaps[:2], expected, rtol=1e-9)
    solved = output.column("calls to 1e-08")
    assert solved["AdGD, accelerated"] < solved["AdGD"] < solved["GD, tuned"] < solved["GD"]
    assert output.curve("adgd", "step_sizes")[1].min() >= 1 / (2 * cancer.smoothness)

    figure = output.folder / "convergence.png"
    drawn = figure.read_bytes()
    figure.unlink()
    logistic.main([*output.argv, "--redraw"])
    assert figure.read_bytes() == drawn


def test_step_rules_lift_polyaks_cap_and_count_every_trial(tmp_path, cancer):
    output = Output(step_rules, tmp_path)
    gaps = output.curve("polyak")[1]
    x, lengths = np.zeros(30), []
    for gap in gaps[:10]:
        assert gap == pytest.approx(cancer.value(x) - cancer.optimal_value, rel=1e-6)
        weights = 1 / (1 + np.exp(cancer.rows @ x))
        gradient = cancer.l2 * x - weights @ cancer.rows / len(weights)
        lengths.append(gap / (gradient @ gradient))
        x = x - lengths[-1] * gradient
    assert max(lengths[:-1]) > 1
    assert output.column("calls a step")["Nesterov's search"] == pytest.approx(4, abs=0.3)


def test_matrix_factorization_reaches_the_truncated_svd(tmp_path, only):
    only("nesterov_tuned|adgd")
    output = Output(matrix_factorization, tmp_path, "--ranks", "2")
    ratings = matrix_factorization.generated_ratings().toarray()
    u, v = problems.matrix_factorization(ratings, 2).x0
    tail = np.linalg.svd(ratings, compute_uv=False)[2:]
    gap = (np.sum((np.asarray(u @ v.T) - ratings) ** 2) - tail @ tail) / 2
    assert output.curve("adgd")[1, 0] == pytest.approx(gap, rel=1e-5)
    assert max(output.column("least gap").values()) < 1e-2


def test_cubic_is_built_from_the_logistic_loss_and_solved(tmp_path, cancer, x64, only):
    only("gd_tuned|adgd_accel")
    data = datasets.load("breast_cancer")
    gradient, hessian = cubic.subproblem(problems.logistic(data.features, data.labels))
    np.testing.assert_allclose(gradient * cancer.loss_smoothness, cancer.first_gradient)
    gram = cancer.rows.T @ cancer.rows
    np.testing.assert_allclose(hessian, gram / np.linalg.norm(gram, 2), atol=1e-9)
    assert max(Output(cubic, tmp_path, "--strengths", "10").column("calls to 1e-08").values()) < 500


def test_osgm_least_squares(tmp_path, only):
    only("gd|optimal_diagonal|osgm_[rgh](_tuned)?|osgm_h_full")
    output = Output(osgm_least_squares, tmp_path, "--calls", "1000", "--sigmas", "1e-3")
    calls = output.column("calls to 1e-10")
    assert calls["Optimal diagonal"] <= calls["GD"]
    assert max(calls.values()) < 1000
    early, late = (
        output.column(key, "superlinear") for key in ("1e-04 to 1e-06", "1e-08 to 1e-10")
    )
    assert late["OSGM-H, full matrix, tuned"] < early["OSGM-H, full matrix, tuned"]


def test_the_optimal_diagonal_in_two_dimensions_is_jacobis():
    """Forsythe and Straus (1955): it leaves the condition (1 + ρ)/(1 − ρ), at correlation ρ."""
    steps, condition = optimal_diagonal(np.array([[1.0, 5.0], [5.0, 100.0]]))
    assert condition == pytest.approx(3, rel=1e-3)
    np.testing.assert_allclose(steps, np.array([1, 0.01]) / 1.5, rtol=2e-2)


def test_osgm_svm_mends_a_bound_that_is_too_high(tmp_path, only):
    only("adagrad_tuned|osgm_r_(tuned|guess)")
    calls = Output(osgm_svm, tmp_path).column("calls to 1e-10")
    assert calls["OSGM-R, tuned, z too high"] < 500
    assert calls["OSGM-R, tuned"] < calls["AdaGrad, tuned"]


def test_a_sharper_hinge_slows_armijo_and_acceleration_helps(tmp_path, only):
    only("armijo.*")
    output = Output(smoothed_hinge, tmp_path, "--calls", "300")
    smooth, sharp = (output.column("least gap", problem=f"γ = {width}") for width in (1, 0.01))
    assert all(smooth[method] < sharp[method] for method in smooth)
    assert smooth["Armijo, accelerated"] < smooth["Armijo"]
