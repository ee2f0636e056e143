"""The optimisers that are compared, and their settings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from chex import Numeric

import adgd_jax

# A family takes the schedule's present factor and numeric settings. Both are traced, so that all
# the members of a family share one compiled step.
Family = Callable[..., optax.GradientTransformation]


def _adsgd(factor: Numeric, alpha: Numeric, growth: Numeric) -> optax.GradientTransformation:
    return optax.chain(adgd_jax.adsgd(alpha=alpha, growth=growth), optax.scale(factor))


def _adsgd_nesterov(factor: Numeric) -> optax.GradientTransformation:
    return optax.chain(adgd_jax.adsgd(alpha=0.5, momentum=0.9, nesterov=True), optax.scale(factor))


def _at_rate(factory: Family, **fixed: Any) -> Family:
    return lambda factor, rate: factory(factor * rate, **fixed)


_sgd = _at_rate(optax.sgd)
_sgd_momentum = _at_rate(optax.sgd, momentum=0.9)
_sgd_nesterov = _at_rate(optax.sgd, momentum=0.9, nesterov=True)
_adam = _at_rate(optax.adam)

# The factor on the step, given the share of the run that is over.
SCHEDULES: dict[str, Callable[[Any], Any]] = {
    "constant": np.ones_like,
    # Epochs 120 and 160 of the paper's 200.
    "drops": lambda done: 0.1 ** np.digitize(done, [0.6, 0.8]),
    "cosine": optax.cosine_decay_schedule(1.0, 1),
}


@dataclasses.dataclass(frozen=True)
class Contender:
    """An optimiser with its settings.

    Attributes:
        label: Its name in tables and figures.
        color: The key of ``STYLES`` whose colour it takes.
        family: Builds the transformation.
        settings: The family's numeric arguments.
        schedule: A key of `SCHEDULES`.
        dashes: Its line style.
        swept: Whether ``settings["rate"]`` is only where a search for the best rate starts.
        halved: Whether it trains for half the epochs, to match the others' gradients.
    """

    label: str
    color: str
    family: Family
    settings: dict[str, float] = dataclasses.field(default_factory=dict)
    schedule: str = "constant"
    dashes: str = "-"
    swept: bool = False
    halved: bool = False


_Cosine = functools.partial(Contender, schedule="cosine")
_Drops = functools.partial(Contender, schedule="drops")

# The paper's comparison, and optax's tuning-free methods.
PAPER = {
    **{
        f"adsgd-{alpha:g}-{growth:g}": Contender(
            f"AdSGD, α = {alpha:g}, γ = {growth:g}",
            color,
            _adsgd,
            {"alpha": alpha, "growth": growth},
            dashes=dashes,
        )
        for alpha, color in ((1.0, "adsgd"), (0.5, "adproxgd"))
        for growth, dashes in ((0.02, "-"), (0.1, "--"), (1.0, ":"))
    },
    "sgd": _Drops("SGD, drops", "sgd", _sgd, {"rate": 0.2}),
    "sgd-momentum": _Drops("SGD, momentum, drops", "sgd_momentum", _sgd_momentum, {"rate": 0.1}),
    "adam": Contender("Adam", "adam", _adam, {"rate": 1e-3}),
    "prodigy": Contender("Prodigy", "prodigy", optax.contrib.prodigy),
    "dog": Contender("DoG", "dog", optax.contrib.dog),
}

# The best setting of adsgd here, against baselines that are tuned and given the same help.
TUNED = {
    "adsgd-cosine": _Cosine("AdSGD, Nesterov, cosine", "adsgd", _adsgd_nesterov),
    "adsgd-cosine-half": _Cosine(
        "AdSGD, Nesterov, cosine, half", "adsgd", _adsgd_nesterov, dashes="--", halved=True
    ),
    "sgd-swept": Contender("SGD", "sgd", _sgd, {"rate": 0.4}, dashes="--", swept=True),
    "sgd-cosine": _Cosine("SGD, cosine", "sgd", _sgd, {"rate": 0.8}, swept=True),
    "prodigy-cosine": _Cosine("Prodigy, cosine", "prodigy", optax.contrib.prodigy),
}

# Further checks, which run only when they are asked for.
EXTRA = {
    "adsgd-nesterov": Contender("AdSGD, Nesterov", "adsgd", _adsgd_nesterov, dashes=":"),
    "sgd-nesterov-cosine": _Cosine(
        "SGD, Nesterov, cosine", "sgd_momentum", _sgd_nesterov, {"rate": 0.2}, swept=True
    ),
    "adam-cosine": _Cosine("Adam, cosine", "adam", _adam, {"rate": 0.016}, swept=True),
}

CONTENDERS = PAPER | TUNED | EXTRA
