"""A progress bar that a compiled loop drives through callbacks."""

from typing import Any

import jax

# A callback costs as much as a small step, so most steps make none.
_EVERY = 10


class ProgressBar:
    """One bar for each run of a compiled solve. Under ``vmap`` it follows the furthest solve."""

    def __init__(self) -> None:
        self._bar: Any = None

    def report(self, steps: jax.Array, total: jax.Array, value: Any, residual: Any) -> None:
        """Shows the first steps, then every tenth."""
        jax.lax.cond(
            (steps < _EVERY) | (steps % _EVERY == 0),
            lambda: jax.debug.callback(self._show, steps, total, value, residual),
            lambda: None,
        )

    def close(self, steps: jax.Array, total: jax.Array, value: Any, residual: Any) -> None:
        """Shows the outcome and ends the bar."""
        jax.debug.callback(self._close, steps, total, value, residual)

    def _show(self, steps: Any, total: Any, value: Any, residual: Any) -> None:
        from tqdm.auto import tqdm

        if self._bar is None:
            self._bar = tqdm(total=int(total), desc="minimize", unit="step")
        if int(steps) >= self._bar.n:
            note = f"value={float(value):.6g}, residual={float(residual):.2e}"
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(int(steps) - self._bar.n)

    def _close(self, *outcome: Any) -> None:
        if self._bar is not None:
            self._show(*outcome)
            self._bar.close()
            self._bar = None
