"""`ssbroyden` against the formulas for H itself, which it never forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adgd_jax
from tests.methods import reference
from tests.registry import step, trajectory

variants = pytest.mark.parametrize("variant", ["ssbroyden", "ssbfgs", "bfgs"])


def inverse_hessian(state):
    """H in float64, from the state of one vector of params, or from a stack of such states."""
    columns = np.asarray(state.factor, float) * np.asarray(state.units, float)[..., None, :]
    return columns.mT @ columns


def transcribed_update(variant, inverse, s, y):
    """Al-Baali's H⁺, and the θ that it took."""
    sy, hy = s @ y, inverse @ y
    yhy = y @ hy
    h, b = yhy / sy, s @ np.linalg.solve(inverse, s) / sy
    a = b * h - 1
    theta, tau = 0, min(1, 1 / b) if variant == "ssbfgs" else 1
    if variant == "ssbroyden":
        rho_minus, rho_plus = min(1, h * (1 - np.sqrt(a / (1 + a)))), min(1, 1 / b)
        theta = max((rho_minus - 1) / a, min(1 / rho_minus, (1 - b) / b))
        power = (1 + a * theta) ** (1 / (1 - len(s)))
        tau = (
            rho_plus * min(power, 1 / theta) if theta > 0 else min(rho_plus * power, 1 + a * theta)
        )
    v, phi = s / sy - hy / yhy, (1 - theta) / (1 + a * theta)
    kept = inverse - np.outer(hy, hy) / yhy + phi * yhy * np.outer(v, v)
    return kept / tau + np.outer(s, s) / sy, theta


def quadratic(rng, size, decades):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.logspace(0, decades, size) @ basis.T


@variants
@pytest.mark.usefixtures("x64")
def test_steps_follow_a_transcription(variant):
    """With the step sizes that the search chose, until a rejected pair needs damping."""
    method = adgd_jax.ssbroyden(0.3, variant=variant)
    starts = reference.X0 + 0.3 * np.random.default_rng(0).normal(size=(8, 4))
    paths, states = jax.device_get(
        jax.vmap(lambda x0: trajectory(method, reference.fun, x0, 8))(starts)
    )
    signs = set()
    for x, path, matrices, sizes in zip(
        starts, paths, inverse_hessian(states), states.step_size, strict=True
    ):
        inverse = 0.3 * np.eye(4)
        for k, t in enumerate(sizes):
            g = reference.grad(x)
            s = -t * inverse @ g
            y, change = reference.grad(x + s) - g, reference.f(x + s) - reference.f(x)
            if k == 0:
                inverse = s @ y / (y @ y) * np.eye(4)
            accepted = change <= 1e-4 * g @ s
            if not accepted and s @ y > 2 * (change - g @ s):
                break
            inverse, theta = transcribed_update(variant, inverse, s, y)
            x = x + accepted * s
            np.testing.assert_allclose(path[k], x, rtol=1e-8)
            np.testing.assert_allclose(matrices[k], inverse, rtol=1e-7)
            signs.add(np.sign(theta))
        assert k >= 3
    assert signs >= ({-1, 1} if variant == "ssbroyden" else {0})


@variants
@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_every_trial_leaves_the_secant_equation_true_whether_accepted_or_not(variant):
    rng, method = np.random.default_rng(1), adgd_jax.ssbroyden(1.0, variant=variant)
    hessians, starts = np.stack([quadratic(rng, 12, 3) for _ in range(20)]), np.ones((20, 12))
    run = jax.vmap(lambda a, x0: trajectory(method, lambda x: x @ a @ x / 2, x0, 12)[1])
    states = jax.device_get(run(hessians, starts))
    matrices = inverse_hessian(states)
    s = -states.step_size[:, 1:, None] * np.matvec(matrices[:, :-1], states.grad[:, :-1])
    missed = np.matvec(matrices[:, 1:], np.matvec(hessians[:, None], s)) - s
    assert np.max(np.linalg.norm(missed, axis=-1) / np.linalg.norm(s, axis=-1)) < 1e-9
    assert variant == "bfgs" or 0 < np.mean(states.max_decrease[:, 1:] > 0) < 1


def test_h_stays_positive_definite_in_float32_beyond_a_condition_number_of_1_over_eps():
    rng, method = np.random.default_rng(2), adgd_jax.ssbroyden()
    roots = np.stack([quadratic(rng, 10, 4.5) for _ in range(20)]).astype("float32")
    run = jax.vmap(lambda a: trajectory(method, lambda x: jnp.sum((a @ x) ** 2), jnp.ones(10), 200))
    path, states = jax.device_get(run(roots))
    eigenvalues = np.linalg.eigvalsh(inverse_hessian(states))
    assert np.all(eigenvalues > 0)
    assert np.median(np.max(eigenvalues[..., -1] / eigenvalues[..., 0], axis=1)) > 1e8
    assert np.all(np.linalg.norm(path, axis=-1).min(axis=1) < 1e-3)


def test_a_broken_matrix_is_replaced():
    method, target = adgd_jax.ssbroyden(), np.array([1.0, -2.0, 3.0], "float32")

    def loss(x):
        return jnp.sum(np.array([1, 10, 100], "float32") * (x - target) ** 2)

    def finish(damage):
        def body(carry, k):
            x, state = carry
            factor = jnp.where(k == 3, state.factor * damage, state.factor)
            return step(method, loss, x, state._replace(factor=factor)), None

        return jax.lax.scan(body, (jnp.zeros(3), method.init(target)), jnp.arange(150))[0]

    singular = [[1.0, 1.0, 0.0]] * 3
    damages = [np.full((3, 3), z) for z in (0, np.nan, np.inf, 1e30, 1e-30)] + [singular]
    x, states = jax.vmap(finish)(np.array(damages, "float32"))
    chex.assert_tree_all_finite(states)
    np.testing.assert_allclose(x, np.broadcast_to(target, x.shape), atol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_solve_of_mixed_dtypes_resumes_in_a_loop_of_ones_own():
    """`minimize` groups the leaves by dtype, and so orders the entries differently."""
    method, hessian = adgd_jax.ssbroyden(), quadratic(np.random.default_rng(3), 7, 1)
    x0 = {"a": jnp.ones(2), "b": jnp.ones(1) + 2j, "c": jnp.ones((1, 2)), "d": jnp.float32(1)}

    def loss(p):
        x = jnp.hstack([p["a"], p["b"].real, p["b"].imag, p["c"][0], p["d"]])
        return x @ hessian @ x

    def own_step(params, state):
        return step(method, loss, params, state)[0]

    early, late = (adgd_jax.minimize(loss, x0, method, tol=0.0, max_steps=k) for k in (5, 6))
    assert late.value < early.value
    resumed = jax.jit(own_step)(early.params, early.state.opt_state)
    chex.assert_trees_all_close(resumed, late.params, rtol=1e-5)


def test_the_start_shows_units_but_a_bias_without_gradient_is_not_one():
    method, weights = adgd_jax.ssbroyden(), np.linspace(1, 2, 20, dtype="float32")

    @jax.jit
    def spread(x0, slopes):
        units = step(method, lambda x: slopes @ x, x0, method.init(x0))[1].units
        return units[-1] / units[0]

    slopes = np.append(weights, np.float32(1e-5))
    assert spread(np.append(weights, np.float32(0)), slopes) == pytest.approx(1)
    assert spread(np.append(weights, np.float32(1e5)), slopes) > 1e3
    assert spread(np.zeros(21, "float32"), slopes) > 1e3


def test_a_matrix_beyond_the_machine_is_refused_whatever_the_limit():
    huge = jax.ShapeDtypeStruct((2**22,), "float32")
    with pytest.raises(ValueError, match=r"65,536 GiB of memory.* this machine has .*linear\."):
        jax.eval_shape(adgd_jax.ssbroyden(max_size=10**9).init, huge)


def test_too_many_parameters_are_refused_with_their_memory(monkeypatch):
    monkeypatch.setattr("adgd_jax.methods.ssbroyden._size.host_memory", lambda: 2**35)
    large = {"w": jax.ShapeDtypeStruct((2**8, 2**8), "float32")}
    with pytest.raises(ValueError, match=r"65,536 parameters would take 16 GiB.*osgm_lbfgs"):
        adgd_jax.ssbroyden().init(large)
    state = jax.eval_shape(adgd_jax.ssbroyden(max_size=2**16).init, large)
    assert state.factor["w"].size == 2**32
    with pytest.raises(ValueError, match="max_size=4"):
        adgd_jax.minimize(jnp.linalg.norm, jnp.ones(2, "complex64"), adgd_jax.ssbroyden(max_size=3))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="variant must be one of"):
        adgd_jax.ssbroyden(variant="dfp")
    with pytest.raises(ValueError, match="max_size"):
        adgd_jax.ssbroyden(max_size=0)
    with pytest.raises(TypeError, match="static_args='max_size'"):
        jax.jit(lambda size: adgd_jax.ssbroyden(max_size=size).init(jnp.ones(2)))(5)
    with pytest.raises(ValueError, match="cannot honour prox"):
        adgd_jax.minimize(jnp.sum, jnp.ones(2), adgd_jax.ssbroyden(), bounds=(0, 1))


@pytest.mark.slow
def test_a_step_writes_over_its_matrix_and_a_solve_needs_at_most_one_more():
    method, x = adgd_jax.ssbroyden(), jax.ShapeDtypeStruct((1000,), "float32")
    state = jax.eval_shape(method.init, x)
    matrix = 4 * state.factor.size

    def loss(x):
        return jnp.sum(x**4)

    one_step = jax.jit(lambda *carry: step(method, loss, *carry), donate_argnums=(0, 1))
    solve = jax.jit(lambda x: adgd_jax.minimize(loss, x, method))
    assert one_step.lower(x, state).compile().memory_analysis().temp_size_in_bytes < 0.1 * matrix
    assert solve.lower(x).compile().memory_analysis().temp_size_in_bytes < 1.1 * matrix
