"""What one training run keeps on disk, so that it survives being killed."""

import json
import shutil
import time
from pathlib import Path

import orbax.checkpoint as ocp
from chex import ArrayTree

History = dict[str, list[float]]


class Checkpoints:
    """A run's folder: its newest state while it trains, and only its history once it is over.

    Args:
        folder: A folder that belongs to this run alone.
        interval: The least number of seconds between two saved states.
    """

    def __init__(self, folder: Path, interval: float) -> None:
        self._states = folder.resolve() / "states"
        self._finished = folder / "history.json"
        self._interval = interval
        self._saved_at = time.monotonic()

    def finished(self) -> History | None:
        """The history of the run, if it is over."""
        return json.loads(self._finished.read_text()) if self._finished.exists() else None

    def restore(self, state: ArrayTree, history: History) -> tuple[ArrayTree, History]:
        """The newest saved state, placed as ``state`` is, and its history; else the arguments."""
        if not self._states.exists():
            return state, history
        with self._manager() as manager:
            if (epoch := manager.latest_step()) is None:
                return state, history
            items = {"state": ocp.args.StandardRestore(state), "history": ocp.args.JsonRestore()}
            saved = manager.restore(epoch, args=ocp.args.Composite(**items))
        return saved["state"], saved["history"]

    def save(self, epoch: int, state: ArrayTree, history: History) -> None:
        """Saves the run after ``epoch`` epochs, if that is due."""
        if time.monotonic() - self._saved_at < self._interval:
            return
        items = {"state": ocp.args.StandardSave(state), "history": ocp.args.JsonSave(history)}
        with self._manager() as manager:
            manager.save(epoch, args=ocp.args.Composite(**items))
        self._saved_at = time.monotonic()

    def finish(self, history: History) -> None:
        """Records that the run is over, and frees the space of its states."""
        self._finished.parent.mkdir(parents=True, exist_ok=True)
        draft = self._finished.with_suffix(".tmp")
        draft.write_text(json.dumps(history))
        draft.replace(self._finished)
        shutil.rmtree(self._states, ignore_errors=True)

    def _manager(self) -> ocp.CheckpointManager:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        return ocp.CheckpointManager(self._states, options=options)
