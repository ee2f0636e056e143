"""The adaptive proximal gradient method, plain and accelerated.

Malitsky and Mishchenko, "Adaptive proximal gradient method for convex optimization", 2024.
"""

from typing import Any, NamedTuple

import jax
import optax

from adgd_jax import _checks, _tree
from adgd_jax._tree import Scalar, Tree
from adgd_jax.methods import _adgd_rules, _secant
from adgd_jax.prox._operator import Operator, check_operator


class AdProxGDState(NamedTuple):
    """The state of `adproxgd`: that of `adgd`, without the average."""

    count: jax.Array  # type: ignore[assignment]
    step_size: jax.Array
    ratio: jax.Array
    prev_params: Tree
    prev_grad: Tree


class ProximalTransformation(optax.GradientTransformationExtraArgs):
    """A transformation that names its operator, so that `minimize` need not be told twice."""

    prox: Operator


def adproxgd(
    prox: Operator, init_step_size: Scalar | None = None, *, max_step_size: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """X"""
    check_operator(prox)

    def init(params: Tree) -> AdProxGDState:
        return AdProxGDState(**_secant.empty_history(params), ratio=_tree.scalar_zero(params))

    def update(updates: Tree, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        _checks.update_arguments("adproxgd", params=params)
        secant = _secant.measure(updates, state, params, extra_args)
        proposal = _adgd_rules.relaxed(secant, state.step_size, state.ratio, 1.0)
        step_size = _secant.guarded_step_size(
            proposal, secant, state, init_step_size, max_step_size
        )
        ratio = _adgd_rules.next_relaxed_ratio(
            secant, step_size, state.step_size, state.ratio, init_step_size is None
        )
        target = extra_args.get("prox", prox).apply(
            _tree.add_scaled(params, -step_size, updates), step_size
        )
        updates, history = _secant.advance(_tree.subtract(target, params), step_size, secant, state)
        return updates, AdProxGDState(**history, ratio=ratio)

    method = ProximalTransformation(init, update)
    method.prox = prox
    return method


adproxgd_accel = adproxgd
