"""The two solvers, as a user would call them, and what each child process times."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.first_answer import fits
from experiments.benchmarks.first_answer.case import Case
from experiments.harness import _timing
from experiments.harness._timing import least_times, timed

#: The options of L-BFGS-B, or ``None`` for `minimize`.
Setting = Mapping[str, float] | None
#: Two answers are the same if they differ by this share of their norm.
SAME = {"float64": 1e-5, "float32": 1e-3}
#: From SciPy's defaults to no tolerance at all.
SETTINGS = [
    {},
    *({"ftol": 10.0**-k, "gtol": 10.0 ** (4 - k)} for k in (10, 11, 12, 13, 14, 15)),
    {"ftol": 0.0, "gtol": 0.0},
]
# None of the fits has this many parameters.
_WARM_UP_SIZE = 11


class Solve(NamedTuple):
    """A solve's answer, the seconds of its first call, and the least of later ones."""

    params: np.ndarray
    success: bool
    evals: int
    first: float
    repeated: float


def _inputs(case: Case, dtype: str) -> tuple[np.ndarray, tuple[np.ndarray, ...], Any]:
    box = tuple(np.broadcast_to(x, case.x0.shape).astype(dtype) for x in (case.lower, case.upper))
    args = tuple(array.astype(dtype) for array in case.args)
    return case.start.astype(dtype), args, box if fits.is_bounded(case) else None


def _solver(case: Case, dtype: str) -> Callable[[Setting], tuple[Any, Any, Any]]:
    """Solves with a setting, and gives the params, the success and the evaluations."""
    x0, args, box = _inputs(case, dtype)
    evaluate = jax.jit(jax.value_and_grad(case.fun))
    on_device = functools.cache(lambda: jax.device_put(args))

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = evaluate(x.astype(dtype), *on_device())
        return float(value), np.asarray(grad, float)

    def solve(setting: Setting) -> tuple[Any, Any, Any]:
        if setting is None:
            result = adgd_jax.minimize(case.fun, x0, args=args, bounds=box)
            return result.params, result.success, result.value_evals
        bounds = box and scipy.optimize.Bounds(*np.array(box, float))
        found = scipy.optimize.minimize(
            oracle, x0.astype(float), jac=True, method="L-BFGS-B", bounds=bounds, options=setting
        )
        return found.x, found.success, found.nfev

    return solve


def is_same(answer: np.ndarray, other: np.ndarray, dtype: str) -> bool:
    """Whether two solvers found the same answer."""
    return bool(np.linalg.norm(answer - other) <= SAME[dtype] * np.linalg.norm(answer))


def loosest_setting(name: str, dtype: str, answer: np.ndarray) -> Setting:
    """The first of `SETTINGS` with which L-BFGS-B reaches ``answer``, or else the last."""
    with jax.enable_x64(dtype == "float64"):
        solve = _solver(fits.FITS[name](), dtype)
        return next((s for s in SETTINGS if is_same(answer, solve(s)[0], dtype)), SETTINGS[-1])


def _configure(dtype: str, cache: Path | None) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _time(name: str, dtype: str, setting: Setting, turns: int) -> Solve:
    call = functools.partial(_solver(fits.FITS[name](), dtype), setting)
    (params, success, evals), first = timed(call)
    repeated = least_times([call], turns)[0] if turns else np.nan
    return Solve(np.asarray(params), bool(success), int(evals), first, repeated)


def in_turn(settings: Mapping[str, Setting], dtype: str, turns: int) -> list[Solve]:
    """Solves another loss, free and bounded, and then times each fit."""
    _configure(dtype, None)
    for is_bounded in False, True:
        _solver(fits.other(_WARM_UP_SIZE, is_bounded), dtype)(next(iter(settings.values())))
    return [_time(name, dtype, setting, turns) for name, setting in settings.items()]


def at_once(name: str, dtype: str, setting: Setting, cache: Path | None) -> Solve:
    """Times one fit as the first thing that the process does."""
    _configure(dtype, cache)
    return _time(name, dtype, setting, turns=0)


def fill_cache(settings: Mapping[str, Setting], dtype: str, cache: Path) -> None:
    """Solves another loss with the size of each fit, and with bounds if it has them."""
    _configure(dtype, cache)
    for name, setting in settings.items():
        case = fits.FITS[name]()
        _solver(fits.other(case.x0.size, fits.is_bounded(case)), dtype)(setting)


def compile_times(names: Sequence[str], dtype: str) -> list[tuple[float, float]]:
    """The seconds to trace and compile `minimize`, and Optimistix's BFGS, from empty caches."""
    import optimistix

    def ours(fun: Any, x0: Any, args: Any) -> Any:
        return adgd_jax.minimize(fun, x0, args=args).params

    def theirs(fun: Any, x0: Any, args: Any) -> Any:
        solver: Any = optimistix.BFGS(rtol=SAME[dtype], atol=SAME[dtype])
        return optimistix.minimise(lambda x, a: fun(x, *a), solver, x0, args, throw=False).value

    def seconds(solve: Callable[..., Any], case: Case) -> float:
        inputs = _inputs(case, dtype)[:2]
        jax.clear_caches()
        jax.jit(abs)(1.0)  # The first compilation of a process also starts XLA.
        jitted = jax.jit(functools.partial(solve, case.fun))
        return _timing.seconds(lambda: jitted.lower(*inputs).compile())

    _configure(dtype, None)
    cases = [fits.FITS[name]() for name in names]
    return [(seconds(ours, case), seconds(theirs, case)) for case in cases]
