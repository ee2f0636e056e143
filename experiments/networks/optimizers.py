"""The optimisers that are compared, and their settings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import optax

import adgd_jax

# A family takes the schedule's present factor and numeric settings. Both are traced, so that all
# the members of a family share one compiled step.
Family = Callable[..., optax.GradientTransformation]


def _adsgd(factor: Any, alpha: Any, growth: Any) -> optax.GradientTransformation:
    return optax.chain(adgd_jax.adsgd(alpha=alpha, growth=growth), optax.scale(factor))


def _adsgd_nesterov(factor: Any) -> optax.GradientTransformation:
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
        family: Builds the transformation.
        settings: The family's numeric arguments.
        schedule: A key of `SCHEDULES`.
        swept: Whether ``settings["rate"]`` is only where a search for the best rate starts.
        halved: Whether it trains for half the epochs, to match the others' gradients.
    """

    label: str
    family: Family
    settings: dict[str, float] = dataclasses.field(default_factory=dict)
    schedule: str = "constant"
    swept: bool = False
    halved: bool = False


# The paper's comparison, and optax's tuning-free methods.
PAPER = {
    **{
        f"adsgd-{alpha:g}-{growth:g}": Contender(
            f"AdSGD, α = {alpha:g}, γ = {growth:g}", _adsgd, {"alpha": alpha, "growth": growth}
        )
        for alpha in (1.0, 0.5)
        for growth in (0.02, 0.1, 1.0)
    },
    "sgd": Contender("SGD, two drops", _sgd, {"rate": 0.2}, "drops"),
    "sgd-momentum": Contender("SGD, momentum, two drops", _sgd_momentum, {"rate": 0.1}, "drops"),
    "adam": Contender("Adam", _adam, {"rate": 1e-3}),
    "prodigy": Contender("Prodigy", optax.contrib.prodigy),
    "dog": Contender("DoG", optax.contrib.dog),
}

# The recommended setting of adsgd, against baselines that are tuned and given the same help.
TUNED = {
    "adsgd-cosine": Contender("AdSGD, Nesterov, cosine", _adsgd_nesterov, {}, "cosine"),
    "adsgd-cosine-half": Contender(
        "AdSGD, Nesterov, cosine, half the epochs", _adsgd_nesterov, {}, "cosine", halved=True
    ),
    "sgd-swept": Contender("SGD", _sgd, {"rate": 0.4}, swept=True),
    "sgd-cosine": Contender("SGD, cosine", _sgd, {"rate": 0.8}, "cosine", swept=True),
    "prodigy-cosine": Contender("Prodigy, cosine", optax.contrib.prodigy, {}, "cosine"),
}

# Further checks, which run only when they are asked for.
EXTRA = {
    "adsgd-nesterov": Contender("AdSGD, Nesterov", _adsgd_nesterov),
    "sgd-nesterov-cosine": Contender(
        "SGD, Nesterov, cosine", _sgd_nesterov, {"rate": 0.2}, "cosine", swept=True
    ),
    "adam-cosine": Contender("Adam, cosine", _adam, {"rate": 0.016}, "cosine", swept=True),
}

CONTENDERS = PAPER | TUNED | EXTRA
