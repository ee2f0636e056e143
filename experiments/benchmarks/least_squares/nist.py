"""NIST's 27 certified nonlinear regressions: the models, and a reader of NIST's files."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from experiments.datasets import DataError, _sources

_URL = "https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml"
_FIRST_DATA_LINE = 60
# NIST certifies this many digits.
CERTIFIED_DIGITS = 11

# ``model(xp, x, b)``, where xp is numpy or jax.numpy.
Model = Callable[[Any, Any, Any], Any]


def _saturation(xp: Any, x: Any, b: Any) -> Any:
    return b[0] * (1 - xp.exp(-b[1] * x))


def _chwirut(xp: Any, x: Any, b: Any) -> Any:
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(xp: Any, x: Any, b: Any) -> Any:
    def cycle(period: Any, cosine: Any, sine: Any) -> Any:
        return cosine * xp.cos(2 * np.pi * x / period) + sine * xp.sin(2 * np.pi * x / period)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


def _gauss(xp: Any, x: Any, b: Any) -> Any:
    peaks = (b[i] * xp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


def _cubics(xp: Any, x: Any, b: Any) -> Any:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


def _lanczos(xp: Any, x: Any, b: Any) -> Any:
    return sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4))


MODELS: dict[str, Model] = {
    "Bennett5": lambda xp, x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda xp, x, b: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda xp, x, b: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda xp, x, b: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda xp, x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, x, b: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, x, b: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda xp, x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, x, b: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, x, b: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubics,
}


class Regression(NamedTuple):
    """A model, its data, its two starts, and the certified values and standard errors."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    @property
    def model(self) -> Model:
        """``model(xp, x, b)``."""
        return MODELS[self.name]


def load(name: str) -> Regression:
    """The problem in ``nist/NAME.dat`` of the data folder."""
    folder = _sources.data_folder()
    if folder is None or not (path := folder / "nist" / f"{name}.dat").is_file():
        raise DataError(f"put {name}.dat from {_URL} in the folder nist of ADGD_DATA_DIR")
    lines = path.read_text(encoding="latin-1").splitlines()
    table = np.loadtxt([line.split("=")[1] for line in lines if re.match(r" *b\d+ = ", line)])
    y, *x = np.loadtxt(lines[_FIRST_DATA_LINE:]).T
    y = np.log(y) if name == "Nelson" else y
    return Regression(name, np.squeeze(x), y, table.T[:2], *table.T[2:])


def digits(found: Any, certified: np.ndarray) -> float:
    """The correct digits of the worst entry."""
    error = np.max(np.nan_to_num(abs(np.asarray(found, float) / certified - 1), nan=np.inf))
    return float(-np.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1)))


def made_up() -> list[Regression]:
    """Three of the models on seeded data, with SciPy's answers in place of certified ones."""
    rng, x, problems = np.random.default_rng(0), np.linspace(1, 10, 20), []
    for name, truth in ("BoxBOD", [2, 0.4]), ("DanWood", [1, 0.5]), ("Rat42", [3, 2, 0.6]):

        def model(x: np.ndarray, *b: float, name: str = name) -> np.ndarray:
            return MODELS[name](np, x, b)

        y = model(x, *truth) + 0.01 * rng.normal(size=len(x))
        values, covariance = scipy.optimize.curve_fit(model, x, y, truth, ftol=1e-14, xtol=1e-14)
        starts = np.outer([2, 1.2], truth)
        problems.append(Regression(name, x, y, starts, values, np.sqrt(np.diag(covariance))))
    return problems
