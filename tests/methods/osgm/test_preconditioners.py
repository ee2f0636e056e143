"""Preconditioners that are given by ``init`` and ``apply`` alone."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import preconditioners
from adgd_jax.preconditioners import Preconditioner
from tests.methods.reference import X0, assert_follows, f, fun, grad
from tests.methods.test_contract import signature, wild_loss, wild_tree
from tests.registry import last, step, trajectory

ROWS, COLUMNS = 8, 3
ZEROS = np.zeros((ROWS, COLUMNS))
DIAGONAL = Preconditioner(lambda x, start: start * jnp.ones_like(x), jnp.multiply)
BUILT_IN = {
    "per_leaf": preconditioners.per_leaf(),
    "kronecker": preconditioners.kronecker(),
    "low_rank": preconditioners.low_rank(2),
}
OWN = {
    "product": Preconditioner(
        lambda x, start: [start**0.5 * jnp.eye(n) for n in x.shape], lambda p, g: p[0] @ g @ p[1]
    ),
    "logarithm": Preconditioner(
        lambda x, start: jnp.full((len(x), 1), jnp.log(start)), lambda p, g: jnp.exp(p) * g
    ),
    "a leaf at zero": Preconditioner(
        lambda x, start: (start, jnp.zeros((len(x), len(x)))), lambda p, g: p[0] * g + p[1] @ g
    ),
}


def each(shapes):
    return pytest.mark.parametrize("shape", shapes.values(), ids=list(shapes))


def regressions(count, condition):
    """Features and outputs that are both correlated, with targets and their least squares."""
    rng = np.random.default_rng(0)

    def mixing(n):
        q = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
        return q * np.geomspace(1, condition**-0.25, n) @ q.mT

    a, b = rng.normal(size=(count, 40, ROWS)) @ mixing(ROWS), mixing(COLUMNS)
    y = rng.normal(size=(count, 40, COLUMNS))
    return (a, b, y), np.linalg.pinv(a) @ y @ np.linalg.inv(b)


def errors(method, count, steps, condition=30, dtype="float64"):
    """Each problem's relative error after each step. The losses have scales from 1e-6 to 1e6."""
    data, answers = regressions(count, condition)

    def run(a, b, y, scale):
        def loss(w):
            return scale * jnp.sum((a @ w @ b - y) ** 2)

        return trajectory(method, loss, ZEROS.astype(dtype), steps)[0]

    found = jax.vmap(run)(*(x.astype(dtype) for x in (*data, np.geomspace(1e-6, 1e6, count))))
    norm = functools.partial(np.linalg.norm, axis=(2, 3))
    return norm(found - answers[:, None]) / norm(answers[:, None])


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_diagonal_of_ones_own_takes_the_steps_of_the_built_in_one():
    options = {"learning_rate": 0.7, "init_preconditioner": 0.1}
    expected = trajectory(adgd_jax.osgm(**options), fun, X0, 20)[0]
    assert_follows(adgd_jax.osgm(preconditioner=DIAGONAL, **options), np.asarray(expected))

    built_in, own = adgd_jax.osgm(), adgd_jax.osgm(preconditioner=DIAGONAL)
    state = step(built_in, fun, X0, built_in.init(X0))[1]._replace(value=jnp.float64(0))
    runs = [(X0, state)] * 2
    steps = [jax.jit(functools.partial(step, method, fun)) for method in (built_in, own)]
    for _ in range(10):  # From one state, since they start differently.
        runs = [take(*run) for take, run in zip(steps, runs, strict=True)]
    chex.assert_trees_all_close(*runs, rtol=1e-8)


@pytest.mark.usefixtures("x64")
def test_a_product_follows_its_hand_derived_hypergradient():
    x, p, xs = X0, np.full(4, 0.3), []
    for _ in range(15):
        g = grad(x)
        trial = x - p**2 * g
        p = p + 0.2 * 2 * p * g * grad(trial) / (g @ g)
        xs.append(x := trial if f(trial) < f(x) else x)
    squares = Preconditioner(lambda x, start: jnp.full(4, start**0.5), lambda p, g: p**2 * g)
    for start in (0.09, np.full(4, 0.3)):
        options = {"learner": optax.sgd(0.2), "init_preconditioner": start}
        assert_follows(adgd_jax.osgm(preconditioner=squares, **options), xs)


def test_the_built_in_shapes_are_the_matrices_that_they_say():
    rng = np.random.default_rng(0)
    g, a, b, c = (rng.normal(size=shape) for shape in [(2, 5, 3), (2, 2), (5,), (3, 3)])
    shape = preconditioners.kronecker(max_size=3)
    chex.assert_trees_all_equal_shapes(shape.init(g, jnp.float32(1)), (a, b, c))
    matrix = np.kron(np.kron(a.T @ a, np.diag(b**2)), c.T @ c)
    np.testing.assert_allclose(shape.apply((a, b, c), g).ravel(), matrix @ g.ravel(), atol=1e-4)
    np.testing.assert_allclose(shape.apply(shape.init(g, jnp.float32(7)), g), 7 * g, rtol=1e-5)

    g, d, u, v = rng.normal(size=5), rng.normal(size=5), *rng.normal(size=(2, 5, 2))
    q = np.diag(d) + u @ v.T
    g_parts, *parts = ([x[:2], x[2:]] for x in (g, d, u, v))
    found = preconditioners.low_rank(2).apply(preconditioners.LowRank(*parts), g_parts)
    np.testing.assert_allclose(np.concatenate(found), q.T @ q @ g, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, "float32"),
        ({"surrogate": "ratio"}, "float64"),
        ({"surrogate": "gradient_norm"}, "float64"),
        ({"momentum": True}, "float64"),
    ],
    ids=["default", "ratio", "gradient_norm", "momentum"],
)
@each(BUILT_IN)
def test_each_shape_converges_at_any_scale_with_nothing_to_choose(shape, options, dtype):
    method = adgd_jax.osgm(preconditioner=shape, **options)
    assert errors(method, 50, 600, dtype=dtype)[:, -1].max() < 1e-3


@pytest.mark.usefixtures("x64")
@each(OWN)
@pytest.mark.slow
def test_so_does_a_shape_of_ones_own_whatever_its_units(shape):
    assert errors(adgd_jax.osgm(preconditioner=shape), 50, 600)[:, -1].max() < 1e-3


@pytest.mark.usefixtures("x64")
def test_a_product_does_not_stall_at_zero_under_a_learner_of_ones_own():
    method = adgd_jax.osgm(preconditioner=BUILT_IN["kronecker"], learner=optax.adam(1e-2))
    assert f(trajectory(method, fun, X0, 100)[0][-1]) == pytest.approx(
        f(trajectory(adgd_jax.adgd(), fun, X0, 300)[0][-1])
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_kronecker_takes_a_third_of_the_diagonals_gradients_on_correlated_features():
    def gradients(shape):
        found = errors(adgd_jax.osgm(preconditioner=shape), 20, 1000, condition=1e3)
        return np.sum(found > 1e-4, axis=1)

    assert np.median(gradients(BUILT_IN["kronecker"]) / gradients("diagonal")) < 1 / 3


@pytest.mark.slow
@each(BUILT_IN)
def test_any_pytree_is_minimised_and_keeps_its_types(shape):
    method, params = adgd_jax.osgm(preconditioner=shape), wild_tree() | {"scalar": jnp.float32(2)}
    state = method.init(params)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), params)
    assert signature(method.init(shapes)) == signature(state)
    leaves = jax.tree.leaves(state.preconditioner)
    assert len(set(map(id, leaves))) == len(leaves)  # So that they can be donated.
    final, states = last(trajectory(method, wild_loss, params, 100))
    assert signature(states) == signature(state)
    for leaf in jax.tree.leaves(final):
        np.testing.assert_allclose(np.asarray(leaf, complex), 0.5, atol=0.03)
    jax.eval_shape(lambda: step(method, lambda _: jnp.float32(1), {}, method.init({})))


@each(BUILT_IN)
def test_an_explicit_sharding_is_kept(shape):
    method = adgd_jax.osgm(preconditioner=shape)
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,))):
        x = jax.device_put(jnp.ones((4, 3)), jax.P("rows"))
        found = jax.eval_shape(lambda x: trajectory(method, wild_loss, x, 2)[0][-1], x)
    assert found.sharding.spec[0] == "rows"


@pytest.mark.slow
@each({"kronecker": BUILT_IN["kronecker"], "logarithm": OWN["logarithm"]})
def test_it_recovers_from_trials_outside_the_domain_in_a_sweep_of_starts(shape):
    runs = adgd_jax.sweep(
        lambda x: jnp.sum(x - jnp.log(x)),
        jnp.array([[10.0, 3.0], [0.1, 30.0]]),
        functools.partial(adgd_jax.osgm, preconditioner=shape),
        {"init_preconditioner": [0.0, 1e-3, 1e4]},
        tol=1e-4,
    )
    np.testing.assert_allclose(runs.results.params, 1, atol=1e-3)


def test_a_surrogate_can_read_the_preconditioner():
    def surrogate(trial: preconditioners.Trial):
        return jnp.sum((trial.preconditioner - 0.25) ** 2) / 2

    _, states = trajectory(
        adgd_jax.osgm(surrogate, learner=optax.sgd(0.5)), wild_loss, jnp.ones(4), 2
    )
    np.testing.assert_allclose(states.preconditioner[:, 0], [0.125, 0.1875])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: {"preconditioner": preconditioners.kronecker}, r"kronecker\(\), got <function"),
        (lambda: {"preconditioner": preconditioners.low_rank(0)}, "rank must be in"),
        (lambda: {"preconditioner": preconditioners.low_rank(1.5)}, "concrete integer"),
        (lambda: {"preconditioner": Preconditioner(lambda x, s: 1, jnp.multiply)}, "type int"),
        (lambda: {"preconditioner": Preconditioner(lambda x, s: 1j * s, jnp.multiply)}, "real"),
        (lambda: {"preconditioner": Preconditioner(DIAGONAL.init, jnp.outer)}, r"apply.*\(4, 4\)"),
        (lambda: {"preconditioner": DIAGONAL, "init_preconditioner": np.ones(3)}, r"\(3,\)"),
    ],
)
def test_a_bad_shape_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trajectory(adgd_jax.osgm(**build()), wild_loss, jnp.ones(4), 1)
