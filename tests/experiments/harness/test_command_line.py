"""An experiment's command line, and the helpers behind it."""

import json
import sys

import numpy as np
import optax
import pytest

from adgd_jax import problems
from experiments import logistic, osgm_least_squares
from experiments.benchmarks import __main__ as benchmarks
from experiments.harness import _records
from experiments.harness._style import STYLES
from experiments.harness._tuning import curvature, tune


@pytest.fixture
def failure(tmp_path, capsys):
    """Runs an experiment, which must fail with one line, and gives that line."""

    def run(*argv):
        with pytest.raises(SystemExit) as stop:
            logistic.main(["--output", str(tmp_path), *map(str, argv)])
        assert stop.value.code in (1, 2)
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "CSV"),
        ("", "empty"),
        ("1 1:nan\n-1 1:2\n", "not a finite number"),
        ("1 1000000000000:1\n-1 1:2\n", "above the limit"),
        ("1 1:1\n2 1:2\n3 1:3\n", "1.0, 2.0, 3.0"),
        ("1 1:0\n-1 1:0\n", "all zero"),
        ("1 1:1e200\n-1 1:1\n", "too large"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, failure, text, cause):
    (tmp_path / "mine.txt").write_text(text)
    line = failure(tmp_path / "mine.txt")
    assert "mine.txt" in line
    assert cause in line


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["mushroom"], "no such file or data set"),
        (["--calls", "0"], "positive whole number"),
        (["--calls", "1e3"], "positive whole number"),
        (["--fast"], "unrecognized"),
        (["--redraw"], "no numbers to draw"),
    ],
)
def test_a_bad_option_takes_one_line(failure, argv, cause):
    assert cause in failure(*argv)


def test_an_output_folder_that_is_a_file_takes_one_line(tmp_path, failure):
    (tmp_path / "taken").touch()
    assert "taken" in failure("--output", tmp_path / "taken")


def test_tuning_finds_the_classical_step_and_flags_a_grid_that_stops_short(x64):
    """On curvatures 1 and 9, GD's best step is 2/(L + μ) = 0.2."""
    problem = problems.quadratic([1.0, 9.0], [1.0, 1.0])
    assert curvature(problem, problem.x0) == pytest.approx(9)
    for rates, expected in [([0.1, 0.2, 0.3], (0.2, False)), ([0.01, 0.05, 0.1], (0.1, True))]:
        tuned = tune(problem, optax.sgd, {"learning_rate": rates}, max_steps=200, tol=1e-8)
        assert (tuned.settings["learning_rate"], tuned.at_end) == expected


def test_a_diverged_curve_is_saved_as_valid_json(tmp_path):
    _records.write_json(tmp_path / "curve.json", {"y": (np.array([1.0, np.inf, np.nan]),)})
    assert json.loads((tmp_path / "curve.json").read_text()) == {"y": [[1.0, None, None]]}


def test_no_two_methods_are_drawn_alike():
    looks = [(style.color, style.linestyle) for style in STYLES.values() if style.color != "black"]
    assert len(set(looks)) == len(looks)


def test_a_missing_package_takes_one_line_that_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(SystemExit, match=r"^error: cvxpy is missing: .*\[experiments\]"):
        osgm_least_squares.main(["--quick", "--output", str(tmp_path)])


def test_the_benchmarks_are_listed_and_an_unknown_one_takes_one_line(capsys):
    benchmarks.main([])
    assert "reliability    False successes" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        benchmarks.main(["reliable"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "'reliable'" in line
