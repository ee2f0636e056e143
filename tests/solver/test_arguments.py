"""Numbers, lists, NumPy arrays and pandas objects as ``x0`` and in ``args``."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import adgd_jax

TIMES = np.array([1_700_000_000_000, 1_700_000_000_004])


def solve(fun, x0, *args):
    """One step of this length ends at the minimum of a squared distance."""
    return adgd_jax.minimize(fun, x0, optax.sgd(0.5), args=args, tol=0.0, max_steps=1).params


def distance(x, y):
    return jnp.sum((x - y) ** 2)


def test_only_the_integers_that_must_be_are_static():
    traces = []

    def fun(x, size, shift, double, count):
        traces.append(None)
        target = jax.lax.fori_loop(0, count, lambda _, y: y + 1, jnp.ones(size).sum() + shift)
        x = jax.lax.fori_loop(0, count, lambda _, x: 1 * x, x)
        return distance(x, 2 * target if double else target)

    assert solve(fun, 0.0, 3, 0, True, 1) == 8
    before = len(traces)
    assert [solve(fun, 0.0, 3, shift, True, 1) for shift in (1, 2)] == [10, 12]
    assert len(traces) == before
    assert solve(fun, 0.0, 2, 0, False, 2) == 4
    assert len(traces) == before + 1


@pytest.mark.parametrize(
    ("target", "args", "expected"),
    [
        (lambda y, shape: jnp.sum(jnp.ones(shape) @ y), ([1.0, 2.0], [3, 2]), 9),
        (lambda y: sum([*y, 1.0] + y), ([1.0, 2.0],), 7),  # noqa: RUF005
        (lambda y: y.std(), (pd.Series([1.0, 2.0, 3.0]),), 1),
        (lambda y, z: jnp.sum(y) + z.values[0], (pd.Series([1, 2]), pd.Series([4.0])), 7),
        (lambda d: jnp.sum(d["a"]), (pd.DataFrame({"a": [1.0, 2.0], "b": ["u", "v"]}),), 3),
        (lambda d: jnp.sum(d @ jnp.ones(2)), (pd.DataFrame({"a": [1, 2], "b": [0.5, 0.5]}),), 4),
        (lambda y, s: np.sum(y[y > 1]) + math.sqrt(s), (np.array([1.0, 2.0]), 9.0), 5),
        (lambda names: (names == "a").sum(), (np.array(["a", "b", "a"]),), 2),
        (lambda t: t / 10**12, (2 * 10**12,), 2),
        (lambda d: d["y"], ({"y": 3.0, "unused": TIMES},), 3),
        (lambda d: jnp.sum((d.t - d.t[0]).values), (pd.DataFrame({"t": TIMES}),), 4),
    ],
)
def test_args_reach_the_loss_in_a_form_that_it_accepts(target, args, expected):
    assert solve(lambda x, *args: distance(x, target(*args)), 0.0, *args) == expected


def test_a_column_of_the_wrong_length_is_reported_as_that():
    with pytest.raises(TypeError, match="incompatible shapes"):
        solve(distance, jnp.zeros(2), pd.Series([1.0, 2.0, 3.0]))


def test_new_columns_share_a_compilation():
    traces = []

    def fun(x, y):
        traces.append(None)
        return distance(x, y)

    solve(fun, pd.Series([0.0, 0.0]), pd.Series([1.0, 2.0]))
    before = len(traces)
    assert solve(fun, pd.Series([1.0, 0.0]), pd.Series([3.0, 4.0])).tolist() == [3, 4]
    assert len(traces) == before


def test_a_list_as_the_start_is_a_tree_if_it_can_be_and_else_an_array():
    assert solve(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [0.0, 3.0]) == [1, 0]
    for x0 in [0.0, 0.0], [0, 0], (0, 0.5):
        assert solve(distance, x0, np.array([1.0, 2.0])).tolist() == [1, 2]


@dataclasses.dataclass
class Record:
    t: np.ndarray


@pytest.mark.parametrize(
    ("data", "get"),
    [
        (TIMES, lambda t: t),
        (TIMES, lambda t: t == 0),
        (TIMES[0], lambda t: t),
        (TIMES.astype(np.uint64), lambda t: t),
        (int(TIMES[0]), lambda t: t),
        (TIMES.tolist(), jnp.array),
        (pd.Series(TIMES), lambda t: t),
        (pd.Series(TIMES), lambda t: t.values),
        (Record(TIMES), lambda d: d.t),
        (Record(TIMES), lambda d: d.t[1]),
        (np.array([1.0, 1e60]), lambda t: t),
        (1e60, lambda t: t),
    ],
)
def test_numbers_beyond_32_bits_are_refused(data, get):
    with pytest.raises(OverflowError, match=r"do not fit|overflow|too large|out of bounds"):
        solve(lambda x, data: distance(x, get(data)), 0.0, data)


def test_the_error_names_what_does_not_fit():
    with pytest.raises(ValueError, match=r"args\[0\]\['t'\] .* int32.*jax_enable_x64"):
        solve(lambda x, data: distance(x, data["t"]), 0.0, {"t": TIMES})
    with pytest.raises(ValueError, match=r"x0 .* float32"):
        solve(distance, np.array([1e60]), 0.0)


def distance_to_global(x):
    return sum(distance(x, TIMES) for _ in range(2))


def test_wide_integers_in_a_global_are_refused_unless_numpy_shifts_them():
    for fun in (distance_to_global, lambda x: distance_to_global(x) / 2):
        with pytest.raises(OverflowError, match="An array that fun reads"):
            solve(fun, np.zeros(2))
    assert solve(lambda x: distance(x, TIMES - TIMES[0]), np.zeros(2)).tolist() == [0, 4]


@pytest.mark.parametrize(
    "functions",
    [(lambda x, _: jnp.minimum(x, TIMES),), (lambda x, _: x, lambda x: jnp.sum(x * TIMES))],
    ids=["prox", "penalty"],
)
def test_wide_integers_that_a_custom_operator_reads_are_refused(functions):
    operator = adgd_jax.prox.custom(*functions)
    for options in ({"prox": operator}, {"method": adgd_jax.adproxgd(operator)}):
        with pytest.raises(OverflowError, match="An array that prox reads"):
            adgd_jax.minimize(jnp.sum, np.zeros(2), **options)


@pytest.mark.parametrize(
    ("functions", "args", "message"),
    [
        ((lambda x, t: x, jnp.abs), (), r"penalty must return a scalar, got shape \(2,\)"),
        ((lambda x, t, radius: x,), 1.0, r"Write args=\(1.0,\)"),
        ((lambda x, t: np.maximum(x, 0),), (), "prox passed a traced array to NumPy"),
        ((lambda x, t: x if t < 1 else 0 * x,), (), "prox used a traced array in a Python if"),
    ],
)
def test_mistakes_in_a_custom_operator_are_named(functions, args, message):
    with pytest.raises(TypeError, match=message) as caught:
        adgd_jax.minimize(jnp.sum, np.zeros(2), prox=adgd_jax.prox.custom(*functions, args=args))
    assert "scipy_method" not in str(caught.value)


def test_a_result_in_place_of_the_start_is_named():
    result = adgd_jax.minimize(jnp.square, 1.0, optax.sgd(0.1), tol=10.0)
    with pytest.raises(TypeError, match=r"pass result\.params"):
        adgd_jax.minimize(jnp.square, result)


def test_a_tolerance_may_be_a_wide_integer():
    assert adgd_jax.minimize(jnp.square, 1.0, optax.sgd(0.1), tol=10**10).steps == 0


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_enabling_64_bits_mends_the_error(wrap):
    times = TIMES.copy()
    fun = wrap(lambda x: distance(x, times))
    with pytest.raises(OverflowError) as kept:  # A notebook keeps the last error too.
        solve(fun, np.zeros(2))
    assert "jax_enable_x64" in str(kept.value)
    with jax.enable_x64():
        assert solve(fun, np.zeros(2)).tolist() == TIMES.tolist()
        assert solve(distance, np.zeros(2), times).tolist() == TIMES.tolist()


def looped(x):
    return jax.lax.while_loop(lambda y: y < 9, lambda y: y + 1 + x @ x, 0.0)


def called_back(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    ("fun", "kind", "message"),
    [
        (lambda x: np.exp(x).sum(), jax.errors.TracerArrayConversionError, "jnp.exp.*scipy_method"),
        (lambda x: x[0] if x[0] > 0 else x[1], jax.errors.TracerBoolConversionError, "jnp.where"),
        (lambda x: math.exp(x[0]), jax.errors.ConcretizationTypeError, "math.exp.*scipy_method"),
        (lambda x: x[x > 0].sum(), jax.errors.NonConcreteBooleanIndexError, "jnp.where"),
        (lambda x: x, TypeError, r"residuals.*jnp.sum\(fun"),
        (lambda x: (x @ x, 2 * x), TypeError, "jac=True"),
        (looped, ValueError, 'jac="forward"'),
        (called_back, ValueError, "jac=gradient.*scipy_method"),
        (lambda x: {}["mine"], KeyError, "mine"),
    ],
)
def test_a_mistake_is_reported_with_the_call_that_works(fun, kind, message):
    """The list and the integer fail first, and must not hide the mistake."""
    with pytest.raises(kind, match=message):
        solve(lambda x, n: fun(x - jnp.ones(n)), [0.0, 0.0], 2)
