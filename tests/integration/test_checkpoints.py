"""States saved with Orbax: by another process, and by earlier releases."""

import functools
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from tests.integration import saved_runs
from tests.integration.methods import VARIANTS
from tests.integration.saved_runs import advance, begin, restore

FIXTURE_SETS = sorted(path.parent for path in saved_runs.FIXTURES.glob("*/methods"))
each_set = pytest.mark.parametrize("folder", FIXTURE_SETS, ids=lambda folder: folder.name)


@functools.cache
def saved_leaves(folder):
    """The tree of what a checkpoint holds, read without any knowledge of the library."""
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.metadata(folder.resolve()).item_metadata.tree


def open_whole(folder, like):
    """Restores a checkpoint, and checks that no array was dropped, added or converted."""

    def kinds(tree):
        return sorted((tuple(leaf.shape), str(leaf.dtype)) for leaf in jax.tree.leaves(tree))

    assert kinds(saved_leaves(folder)) == kinds(like)
    return restore(folder, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like))


@pytest.mark.slow
def test_a_new_process_resumes_bit_for_bit(tmp_path):
    runs = {name: advance(name, begin(name), 7) for name in VARIANTS}
    saved_runs.save(tmp_path / "7", runs)
    program = f"import sys, {saved_runs.__name__} as runs; runs.resume_all(*sys.argv[1:], 8)"
    command = [sys.executable, "-c", program, tmp_path / "7", tmp_path / "15"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)

    resumed = restore(tmp_path / "15", runs)
    unbroken = {name: advance(name, begin(name), 15) for name in VARIANTS}
    chex.assert_trees_all_equal(resumed, unbroken, strict=True)
    for name, run in runs.items():
        has_moved = np.any(run["params"]["weights"] != unbroken[name]["params"]["weights"])
        assert has_moved or name == "newton", name  # That has arrived after 7 steps.


def test_every_method_has_a_fixture():
    saved = {name for folder in FIXTURE_SETS for name in saved_leaves(folder / "methods")}
    missing = sorted(set(VARIANTS) - saved)
    assert not missing, f"Run `python -m {saved_runs.__name__}` to save {missing}."


@each_set
@pytest.mark.slow
def test_saved_states_open_and_take_the_step_that_they_took_then(folder):
    names = saved_leaves(folder / "methods")
    like = {name: {"run": begin(name), "next_params": saved_runs.START} for name in names}
    saved = open_whole(folder / "methods", like)
    chex.assert_trees_all_close(
        {name: saved_runs.step(name, saved[name]["run"])["params"] for name in names},
        {name: saved[name]["next_params"] for name in names},
        rtol=1e-4,
        atol=1e-5,
    )


@each_set
def test_a_saved_result_opens_and_resumes(folder):
    like = {"result": jax.eval_shape(saved_runs.solve), "next_params": saved_runs.START}
    saved = open_whole(folder / "minimize", like)
    result = saved["result"]
    assert repr(result).startswith("MAX_STEPS after 7 steps")
    resumed = saved_runs.solve(result.params, result.state)
    chex.assert_trees_all_close(resumed.params, saved["next_params"], rtol=1e-3, atol=1e-5)
