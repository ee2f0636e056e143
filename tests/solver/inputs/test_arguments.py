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


def test_a_python_number_may_be_a_shape_a_count_or_a_flag_and_else_is_data(compilations):
    def fun(x, size, shift, double, count):
        target = jax.lax.fori_loop(0, count, lambda _, y: y + 1, jnp.ones(size).sum() + shift)
        x = jax.lax.fori_loop(0, count, lambda _, x: 1 * x, x)
        return distance(x, 2 * target if double else target)

    assert solve(fun, 0.0, 2, 0, False, 2) == 4
    assert solve(fun, 0.0, 3, 0, True, 1) == 8
    compilations.clear()
    found = [float(solve(fun, 0.0, 3, shift, True, 1)) for shift in (1, 2)]
    assert (found, compilations) == ([10, 12], [])


@pytest.mark.parametrize(
    ("target", "args", "expected"),
    [
        (lambda y, shape: jnp.sum(jnp.ones(shape) @ y), ([1.0, 2.0], [3, 2]), 9),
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


@pytest.mark.parametrize(
    ("target", "numbers", "expected"),
    [
        (lambda y: jnp.sum(jnp.asarray(2 * y) ** 2), [1.0, 2.0], 20),
        (lambda y: sum(count * rate for count, rate in y), [(1, 0.5), (2, 2.0)], 4.5),
        (lambda y: jnp.ones(y[1:]).size, [5, 3, 4], 12),
        (lambda y: jnp.sum((y - 1) + (y + 1)) + y[jnp.int32(1)], [1.0, 2.0], 8),
        (lambda y: y[1] - y[0], TIMES.tolist(), 4),
        (lambda y: sum(jax.tree.map(max, [3.0, 0.0], list(y))), [1.0, 2.0], 5),
    ],
)
def test_a_list_in_args_is_an_array(target, numbers, expected):
    assert solve(lambda x, y: distance(x, target(y)), 0.0, numbers) == expected


def test_an_error_of_the_loss_never_changes_the_reading_of_a_list():
    calls = []

    def fun(x, y):
        calls.append(y)
        raise TypeError("mine")

    with pytest.raises(TypeError, match="mine"):
        solve(fun, 0.0, [1.0, 2.0])
    assert len(calls) == 1


def test_a_list_that_is_used_in_another_way_is_an_error_that_shows_what_to_write():
    with pytest.raises(ValueError, match=r"numbers.tolist\(\)"):
        solve(lambda x, y: sum(jax.tree.map(distance, x, y)), [np.zeros(1)] * 2, [1.0, 2.0])


def test_a_column_of_the_wrong_length_is_reported_as_that():
    with pytest.raises(TypeError, match="incompatible shapes"):
        solve(distance, jnp.zeros(2), pd.Series([1.0, 2.0, 3.0]))


def test_new_columns_share_a_compilation(compilations):
    solve(distance, pd.Series([0.0, 0.0]), pd.Series([1.0, 2.0]))
    compilations.clear()
    assert solve(distance, pd.Series([1.0, 0.0]), pd.Series([3.0, 4.0])).tolist() == [3, 4]
    assert not compilations


@pytest.mark.parametrize("method", [None, adgd_jax.adgd(), optax.sgd(0.1)])
@pytest.mark.parametrize("x0", [[0.0, 0.0], [0, 0], (0, 0.5)])
def test_a_list_of_numbers_as_the_start_is_an_array_for_every_method(x0, method):
    result = adgd_jax.minimize(lambda x: distance(jnp.asarray(2 * x), 1), x0, method, tol=1e-5)
    assert result.params.tolist() == pytest.approx([0.5, 0.5], abs=1e-5)


@dataclasses.dataclass
class Record:
    t: np.ndarray


@pytest.mark.parametrize(
    ("data", "get"),
    [
        (TIMES, lambda t: t),
        (TIMES, lambda t: t**2),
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
def test_numbers_beyond_32_bits_are_refused_in_float32(data, get):
    with pytest.raises(OverflowError, match=r"do not fit|overflow|too large|out of bounds"):
        solve(lambda x, data: distance(x, get(data)), np.float32(0), data)


def test_the_error_names_what_does_not_fit():
    with pytest.raises(ValueError, match=r"args\[0\]\['t'\] .* int32.*jax_enable_x64"):
        solve(lambda x, data: distance(x, data["t"]), np.float32(0), {"t": TIMES})
    with pytest.raises(ValueError, match=r"x0 .* float32"):
        solve(distance, np.array([1e60]), np.float32([0]))


def distance_to_global(x):
    return sum(distance(x, TIMES) for _ in range(2))


def test_wide_integers_in_a_global_are_refused_unless_numpy_shifts_them():
    for fun in (distance_to_global, lambda x: distance_to_global(x) / 2):
        with pytest.raises(OverflowError, match="An array that fun reads"):
            solve(fun, jnp.zeros(2))
    assert solve(lambda x: distance(x, TIMES - TIMES[0]), jnp.zeros(2)).tolist() == [0, 4]


@pytest.mark.parametrize(
    "functions",
    [(lambda x, _: jnp.minimum(x, TIMES),), (lambda x, _: x, lambda x: jnp.sum(x * TIMES))],
    ids=["prox", "penalty"],
)
def test_wide_integers_that_a_custom_operator_reads_are_refused(functions):
    operator = adgd_jax.prox.custom(*functions)
    for options in ({"prox": operator}, {"method": adgd_jax.adproxgd(operator)}):
        with pytest.raises(OverflowError, match="An array that prox reads"):
            adgd_jax.minimize(jnp.sum, jnp.zeros(2), **options)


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
def test_a_float64_start_mends_the_error(wrap):
    times = TIMES.copy()
    fun = wrap(lambda x: distance(x, times))
    with pytest.raises(OverflowError) as kept:  # A notebook keeps the last error too.
        solve(fun, jnp.zeros(2))
    assert "pass float64" in str(kept.value)
    assert solve(fun, np.zeros(2)).tolist() == TIMES.tolist()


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
        (lambda x: x[:1], TypeError, r"loss.sum\(\)"),
        (lambda x: None, TypeError, "return statement"),
        (looped, ValueError, 'jac="forward"'),
        (called_back, ValueError, "jac=gradient.*scipy_method"),
        (lambda x: {}["mine"], KeyError, "mine"),
    ],
)
def test_a_mistake_is_reported_with_the_call_that_works(fun, kind, message):
    with pytest.raises(kind, match=message):
        solve(lambda x, n: fun(x - jnp.ones(n)), [0.0, 0.0], 2)
