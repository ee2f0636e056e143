"""The warning for a ``learning_rate`` that was meant for Adam."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

# A factor that stays below this was probably meant for optax.adam.
_LIKE_ADAMS_RATE = float(np.float32(0.02))


def at_construction(learning_rate: optax.ScalarOrSchedule) -> None:
    """Warns of a number or a schedule."""
    if callable(learning_rate):
        _warn_if_low(_low_peak(learning_rate), stacklevel=5)
    elif isinstance(learning_rate, float | np.floating | np.ndarray):
        _warn_if_low(float(np.max(learning_rate)), stacklevel=5)


def at_init(learning_rate: optax.ScalarOrSchedule) -> None:
    """Warns of a concrete JAX array.

    ``optax.inject_hyperparams`` builds the optimiser anew from such an array at every step, so a
    warning at construction would come at the end of every decay.
    """
    if isinstance(learning_rate, jax.Array) and not isinstance(learning_rate, jax.core.Tracer):
        hint = " If optax.inject_hyperparams starts a warm-up here, start it at 0 instead."
        _warn_if_low(float(np.max(np.asarray(learning_rate))), stacklevel=4, hint=hint)


def _warn_if_low(peak: float, stacklevel: int, hint: str = "") -> None:
    if 0 < peak < _LIKE_ADAMS_RATE:
        warnings.warn(
            f"osgm_adam's learning_rate is a factor on the step that it learns, so {peak:.2g} "
            f"will hardly train. Leave it out, or use a schedule that peaks at 1.{hint}",
            stacklevel=stacklevel,
        )


def _low_peak(schedule: optax.Schedule) -> float:
    """The highest value seen, until one is no longer like Adam's rate; 0 if none can be read."""
    peak = 0.0
    for count in np.unique(np.geomspace(1, 1e9, 60).astype(np.int32)) - 1:
        try:
            with jax.ensure_compile_time_eval():
                peak = max(peak, float(np.max(schedule(jnp.asarray(count)))))
        except Exception:  # It is traced, or has ended. Any real fault shows in `update`.
            break
        if peak >= _LIKE_ADAMS_RATE:
            break
    return peak
