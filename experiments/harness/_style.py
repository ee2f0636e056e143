"""One label and one colour for each method. Variants of a method differ in their dashes."""

from typing import Any, NamedTuple


class Style(NamedTuple):
    """How a method is named and drawn."""

    label: str
    color: str
    linestyle: Any = "-"


def _variants(name: str, label: str, color: str, **others: tuple[str, Any]) -> dict[str, Style]:
    variants = {
        f"{name}_{key}": Style(f"{label}, {words}", color, dashes)
        for key, (words, dashes) in others.items()
    }
    return {name: Style(label, color), **variants}


_TUNED = ("tuned", "--")
_FULL = ("full matrix, tuned", "-.")

STYLES = {
    **_variants("gd", "GD", "#7f7f7f", tuned=_TUNED),
    **_variants("nesterov", "Nesterov", "#1f77b4", tuned=_TUNED),
    **_variants("nesterov_strong", "Nesterov with μ", "#17becf", tuned=_TUNED),
    "nesterov_linesearch": Style("Nesterov's search", "#1a237e"),
    "adgd": Style("AdGD", "#d62728"),
    "adgd_accel": Style("AdGD, accelerated", "#ff8c00"),
    "adproxgd": Style("Proximal AdGD", "#f4978e"),
    "adproxgd_accel": Style("Proximal AdGD, accelerated", "#e0b000"),
    "adsgd": Style("AdSGD", "#8b0000"),
    "bb_long": Style("Barzilai-Borwein, long", "#1b7837"),
    "bb_short": Style("Barzilai-Borwein, short", "#8fce5a"),
    "polyak": Style("Polyak", "#9467bd"),
    "armijo": Style("Armijo", "#8c564b"),
    "armijo_accel": Style("Armijo, accelerated", "#e377c2"),
    "optimal_diagonal": Style("Optimal diagonal", "#c49c6b"),
    "adagrad_tuned": Style("AdaGrad, tuned", "#bcbd22", "--"),
    **_variants(
        "osgm_r",
        "OSGM-R",
        "#6a1b9a",
        tuned=_TUNED,
        full=_FULL,
        zero=("tuned, z = 0", (0, (5, 1, 1, 1, 1, 1))),
        guess=("tuned, z too high", ":"),
    ),
    **_variants("osgm_g", "OSGM-G", "#2ca02c", tuned=_TUNED, full=_FULL),
    **_variants("osgm_h", "OSGM-H", "#e7298a", tuned=_TUNED, full=_FULL),
    "osgm_momentum": Style("OSGM-H with momentum", "#b15928"),
    "osgm_adam": Style("OSGM-Adam", "#0288d1"),
    "osgm_lbfgs": Style("OSGM-L-BFGS", "#00695c"),
    "minimize": Style("adgd_jax.minimize", "#e65100"),
    **_variants("scipy", "SciPy L-BFGS-B", "#5c6bc0", no_tolerance=("no tolerance", ":")),
    "optax_lbfgs": Style("optax.lbfgs", "#f06292"),
    "scipy_bfgs": Style("SciPy BFGS", "#8c564b", "--"),
    "adam_lbfgs": Style("Adam, then optax.lbfgs", "#c0a000", "--"),
    **_variants("ssbroyden", "ssbroyden", "#d84315", ssbfgs=("ssbfgs", "--"), bfgs=("bfgs", ":")),
    "sgd": Style("SGD", "#546e7a"),
    "sgd_momentum": Style("SGD with momentum", "#64b5f6"),
    "adam": Style("Adam", "#43a047"),
    "prodigy": Style("Prodigy", "#ab47bc"),
    "dog": Style("DoG", "#c0a000"),
    "inverse_smoothness": Style("1/L", "black", ":"),
    "lower_bound": Style("Lower bound", "black", ":"),
}


def style(method: str) -> dict[str, Any]:
    """Keywords for matplotlib's ``plot``, or for the functions of `adgd_jax.plot`."""
    return STYLES[method]._asdict()
