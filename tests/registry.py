"""Every exported method, for the suites that run over all of them."""

import functools

import jax
import optax
import pytest

import adgd_jax

partial = functools.partial
# A penalty of zero, with which the proximal methods solve the same problems as the others.
NO_PENALTY = adgd_jax.prox.l1(0.0)

# Name to a factory that works with no argument.
GRADIENT_ONLY = {
    "adgd": adgd_jax.adgd,
    "adgd_accel": adgd_jax.adgd_accel,
    "adproxgd": partial(adgd_jax.adproxgd, NO_PENALTY),
    "adproxgd_accel": partial(adgd_jax.adproxgd_accel, NO_PENALTY),
    "barzilai_borwein": adgd_jax.barzilai_borwein,
    "nesterov": partial(adgd_jax.nesterov, learning_rate=0.05),
    "osgm_adam": adgd_jax.osgm_adam,
}
# These need `value` and `value_fn`, and cache the next value and gradient.
EVALUATING = {
    "armijo": adgd_jax.armijo,
    "armijo_accel": adgd_jax.armijo_accel,
    "nesterov_linesearch": adgd_jax.nesterov_linesearch,
    "newton": adgd_jax.newton,
    "osgm": adgd_jax.osgm,
    "osgm_lbfgs": adgd_jax.osgm_lbfgs,
    "osgm_momentum": partial(adgd_jax.osgm, momentum=True),
    "osgm_ratio_full": partial(adgd_jax.osgm, "ratio", "full", lower_bound=0.0),
    "osgm_gradient_norm_scalar": partial(adgd_jax.osgm, "gradient_norm", "scalar"),
    "ssbroyden": adgd_jax.ssbroyden,
}
METHODS = GRADIENT_ONLY | EVALUATING | {"adsgd": adgd_jax.adsgd}
# Gradient-only methods that do not read one step size off the curvature.
NO_CURVATURE = ["nesterov", "osgm_adam"]
NO_HYPERPARAMETERS = ["newton"]
# Each case takes a compilation, so `make test` runs these and `make test-slow` the others.
QUICK = ["adgd", "osgm_adam", "osgm_lbfgs"]


def marks(name):
    """The marks of a test's case for the method ``name``."""
    return [pytest.mark.slow] if name in METHODS and name not in QUICK else []


def each(methods=METHODS, without=()):
    """Runs a test once for each method, whose factory it gets as ``factory``."""
    chosen = [name for name in methods if name not in without]
    cases = [pytest.param(methods[name], id=name, marks=marks(name)) for name in chosen]
    return pytest.mark.parametrize("factory", cases)


def step(method, fun, params, state):
    """One step of a hand-written loop that suits any method."""
    value, grad = jax.value_and_grad(fun)(params)
    grad = optax.tree.conj(grad)
    updates, state = method.update(grad, state, params, value=value, value_fn=fun)
    return optax.apply_updates(params, updates), state


def trajectory(method, fun, x0, steps):
    """The params and the states after each of ``steps`` steps, stacked."""

    def body(carry, _):
        carry = step(method, fun, *carry)
        return carry, carry

    return jax.lax.scan(body, (x0, method.init(x0)), length=steps)[1]


def last(stacked):
    """The last row of each leaf."""
    return jax.tree.map(lambda x: x[-1], stacked)
