"""The minibatch benchmark runs on bundled data, and tunes and scores its entrants rightly."""

import csv
import math

import pytest

from experiments import benchmark_minibatch
from experiments.benchmarks.minibatch import peers, results, training
from experiments.benchmarks.minibatch.training import Losses


def run(folder, table, *flags):
    benchmark_minibatch.main(["--quick", "--output", str(folder), *flags])
    text = (folder / "benchmark_minibatch-quick" / f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def test_every_entrant_trains_and_only_ours_is_run_again(tmp_path, monkeypatch):
    rows = run(tmp_path, "summary")
    assert [row["optimiser"] for row in rows] == ["osgm_adam", *peers.TUNING_FREE]
    assert all(row["runs diverged"] == "0" for row in rows)
    assert float(rows[0]["training loss"]) < 1.15

    entrants, train = [], training.run
    monkeypatch.setattr(training, "run", lambda *args: entrants.append(args[1]) or train(*args))
    assert run(tmp_path, "summary") == rows
    assert entrants == [benchmark_minibatch.OURS["osgm_adam"]]


def test_the_update_is_timed_alone_and_applied(tmp_path):
    assert len(run(tmp_path, "update_time", "--update-time")) == 2


def test_a_damaged_store_names_the_remedy(tmp_path, capsys):
    (tmp_path / "benchmark_minibatch-quick").mkdir()
    (tmp_path / "benchmark_minibatch-quick" / "peers.json").write_text("{")
    with pytest.raises(SystemExit):
        run(tmp_path, "summary")
    assert "--restart" in capsys.readouterr().err


@pytest.mark.parametrize("exponent", [-20, -7, 3])
def test_the_sweep_finds_the_rate_that_is_best_over_the_seeds(exponent):
    def final_loss(rate, seed):  # The seeds disagree, and a rate that is far too high diverges.
        above = math.log2(rate) - exponent
        return math.nan if above > 4 else (above + 2 * (seed - 1)) ** 2

    assert peers.best_rate(final_loss, range(3)) == 2.0**exponent


def test_the_summary_is_of_ratios_and_counts_divergence():
    def task(adam, other):
        return results.Comparison(1.0, [Losses(9, adam, 1)], {"other": [Losses(9, other, 3)]})

    (row,) = results.summary([task(1, 2), task(2, 16)])
    assert list(row.values())[1:] == pytest.approx([4, 8, 3, 1])
    (row,) = results.summary([task(1, 2), task(2, math.nan)])
    assert list(row.values())[1:] == pytest.approx([math.inf, math.inf, 3, 1])
