"""What watches a solve from the host: the user's callback, and a progress bar."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.solver.result import Callback, Progress

# From a compiled loop, a call to the host costs as much as a small step, so most steps make none.
_EVERY = 10


class Observers:
    """Shows a solve's points, which have ``params``, ``value`` and ``residual``.

    Under ``vmap`` the bar follows the furthest solve.
    """

    def __init__(
        self,
        unpack: Callable[[Vec], ArrayTree],
        callback: Callback | None,
        progress: bool,
        total: Scalar,
        is_traced: bool,
    ) -> None:
        self._unpack, self._callback, self._progress = unpack, callback, progress
        self._total, self._is_traced = total, is_traced
        self._bar: Any = None
        self.any = progress or callback is not None

    def __call__(self, point: Any, steps: Scalar, stepped: Scalar) -> Scalar:
        """Whether the callback says stop. It is asked only if a step has just ended."""
        if self._progress:
            numbers = steps, self._total, point.value, point.residual
            if self._is_traced:
                due = (steps < _EVERY) | (steps % _EVERY == 0)
                jax.lax.cond(due, lambda: jax.debug.callback(self._show, *numbers), lambda: None)
            else:
                self._show(*numbers)
        if self._callback is None or not (self._is_traced or stepped):
            return False
        now = Progress(self._unpack(point.params), point.value, point.residual, steps)
        if not self._is_traced:
            # The loop reuses its own buffers.
            return self._ask(jax.device_put(now, may_alias=False), stepped)
        # Unlike io_callback, this works under vmap.
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(self._ask, answer, now, stepped, vmap_method="sequential")

    def close(self, point: Any, steps: Scalar) -> None:
        """Shows the outcome and ends the bar."""
        numbers = steps, self._total, point.value, point.residual
        if self._progress and self._is_traced:
            jax.debug.callback(self._close, *numbers)
        elif self._progress:
            self._close(*numbers)

    def _ask(self, now: Progress, stepped: Scalar) -> np.bool_:
        assert self._callback is not None
        return np.bool_(bool(stepped) and bool(self._callback(now)))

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
