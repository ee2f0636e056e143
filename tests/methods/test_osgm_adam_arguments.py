"""The arguments of `osgm_adam`: bad ones are named, and a rate meant for Adam gets a warning."""

import jax
import optax
import pytest

import adgd_jax


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("weight_decay", -1),
        ("b1", 1),
        ("b2", 1),
        ("eps", -1),
        ("eps_root", -1),
        ("nesterov", 1),
        ("mu_dtype", "int8"),
        ("max_step_size", 0),
    ],
)
def test_a_bad_argument_is_named(name, bad):
    with pytest.raises((ValueError, TypeError), match=name):
        adgd_jax.osgm_adam(**{name: bad})


@pytest.mark.parametrize(
    "rate",
    [
        1e-3,
        1e-2,
        optax.cosine_decay_schedule(1e-3, 1000),
        optax.warmup_cosine_decay_schedule(0, 3e-4, 2000, 100_000),
    ],
)
def test_a_rate_that_was_meant_for_adam_gets_a_warning(rate):
    with pytest.warns(UserWarning, match="peaks at 1") as caught:
        adgd_jax.osgm_adam(rate)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_long_warm_up_or_a_traced_schedule_gets_no_warning():
    adgd_jax.osgm_adam(optax.linear_schedule(1e-6, 1.0, 10**6))

    def first_step(peak):
        optimizer = adgd_jax.osgm_adam(lambda count: peak / (1 + count))
        return optimizer.update(1.0, optimizer.init(0.0), 0.0)[0]

    assert jax.jit(first_step)(0.5) == pytest.approx(-5e-5, rel=1e-5)
