"""The minibatch benchmark runs on bundled data, and tunes and scores its entrants rightly."""

import csv
import math

import jax.numpy as jnp
import optax
import pytest

import adgd_jax
from experiments.benchmarks.minibatch import command as benchmark_minibatch
from experiments.benchmarks.minibatch import peers, results, stress, training
from experiments.benchmarks.minibatch.training import Losses


def run(folder, table, *flags):
    benchmark_minibatch.main(["--quick", "--output", str(folder), *flags])
    text = (folder / "minibatch-quick" / f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


@pytest.mark.slow
def test_every_entrant_trains_and_no_peer_is_run_again(tmp_path, monkeypatch):
    rows = run(tmp_path, "summary", "--ablation")
    assert rows[0]["optimiser"] == "osgm_adam()"
    assert rows[-1]["optimiser"] == "osgm_adam, averaged, stopped at half"
    assert all(row["runs diverged"] == "0" for row in rows)
    assert float(rows[0]["training loss"]) < 1.15

    def only_ours(task, entrant, *args, train=training.run):
        assert entrant in (peers.OURS, peers.AVERAGED, peers.UNLEARNED)
        return train(task, entrant, *args)

    monkeypatch.setattr(training, "run", only_ours)
    assert run(tmp_path, "summary", "--ablation") == rows


@pytest.mark.slow
def test_the_large_runs_and_the_stress_runs_are_reported(tmp_path):
    rows = run(tmp_path, "large", "--parts", "large")
    assert all(float(row["validation loss"]) < 2.5 for row in rows)
    assert run(tmp_path, "stress", "--parts", "stress")[0]["collapsed"] == "0"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["targets-plus-100", "cartpole", "rare-rows"])
def test_osgm_adam_does_not_collapse_where_no_training_would(name):
    builds = {"ours": lambda _: adgd_jax.osgm_adam(), "none": lambda _: optax.set_to_zero()}
    rows = stress.compare(name, stress.TASKS[name], builds, range(2))
    assert [row["collapsed"] for row in rows] == [0, 2]


@pytest.mark.slow
def test_a_brief_stress_run_scores_the_average_beside_the_params(tmp_path):
    plain, averaged = run(tmp_path, "stress", "--parts", "stress", "--brief")
    assert averaged["optimiser"] == "osgm_adam, averaged"
    assert float(averaged["median"]) != pytest.approx(float(plain["median"]), rel=0.01)


def test_prodigy_is_given_nesterovs_momentum():
    grads, params = [1.0, -3.0, 2.0], jnp.zeros(())

    def steps(optimizer):
        state = optimizer.init(params)
        for grad in grads:  # The params stay at the start, so Prodigy's estimate stays at 1e-6.
            step, state = optimizer.update(jnp.float32(grad), state, params)
        return step

    m = 0.1 * (0.81 * 1 - 0.9 * 3 + 2)
    plain = steps(optax.contrib.prodigy(betas=(0.9, 0.99)))
    ahead = steps(peers.prodigy(training.Setting(100, nesterov=True)))
    assert ahead / plain == pytest.approx((0.9 * m + 0.1 * 2) / m, rel=1e-3)


def test_the_update_is_timed_alone_and_applied(tmp_path):
    assert len(run(tmp_path, "update_time", "--parts", "time")) == 2


def test_a_damaged_store_names_the_remedy(tmp_path, capsys):
    (tmp_path / "minibatch-quick").mkdir()
    (tmp_path / "minibatch-quick" / "peers.json").write_text("{")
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
