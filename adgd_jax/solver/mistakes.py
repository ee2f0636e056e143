"""JAX's errors for the common mistakes in a loss, said in this library's terms."""

import contextlib
from collections.abc import Iterator

import jax

_LIBRARY_PACKAGES = ("contextlib", "jax", "numpy", "pandas")
_SCIPY = "scipy.optimize.minimize(fun, x0, method=adgd_jax.scipy_method)"
_NUMPY = (
    "{name} passed a traced array to NumPy, SciPy, pandas or math. minimize compiles {name}, so it "
    "must compute with jax.numpy: write jnp.exp(x) for np.exp(x), and jnp.asarray(table)[i] for "
    "table[i]."
)
_BRANCH = (
    "{name} used a traced array in a Python if, while, and, or, min or max. minimize compiles "
    "{name} once for all parameters: write jnp.where(x > 0, a, b) or jnp.maximum(a, b)."
)
_SHAPE = (
    "{name} used a traced array as a shape, a count or a mask. minimize compiles {name} with fixed "
    "shapes: pass a size in args as a Python int, and write jnp.where(mask, x, 0) for x[mask]."
)
_NUMBER = (
    "{name} needed the value of a traced array, as float(x), math.exp(x) and jnp.zeros(x) do. "
    "minimize compiles {name}: compute with jax.numpy, and pass a size in args as a Python int."
)
# The first that fits is taken, so subclasses come first.
_EXPLANATIONS = (
    (jax.errors.TracerArrayConversionError, _NUMPY),
    (jax.errors.TracerBoolConversionError, _BRANCH),
    (jax.errors.TracerIntegerConversionError, _SHAPE),
    (jax.errors.NonConcreteBooleanIndexError, _SHAPE),
    (jax.errors.ConcretizationTypeError, _NUMBER),
)
FORWARD = (
    "Reverse mode cannot differentiate fun, as happens with a while_loop or a forward-only solver. "
    'Use forward mode: minimize(fun, x0, jac="forward").'
)
NO_DERIVATIVE = (
    "JAX cannot differentiate fun, as happens with a callback. Give its gradient: minimize(fun, "
    f"x0, jac=gradient). Or, for finite differences: {_SCIPY}."
)


def explain(error: BaseException, explanation: str) -> None:
    """Puts ``explanation`` before the message of ``error``, whose type callers may be catching."""
    error.args = (f"{explanation}\n\nJAX's own message: {error}",)


def position(error: BaseException) -> list[int]:
    """How far a trace got before ``error``: the instruction in each frame, outermost first."""
    instructions, entry = [], error.__traceback__
    while entry is not None:
        if entry.tb_frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARY_PACKAGES:
            instructions.append(entry.tb_lasti)
        entry = entry.tb_next
    return instructions


@contextlib.contextmanager
def explained(name: str, *, runs_untraced: bool = True) -> Iterator[None]:
    """Explains the errors of tracing the user's function ``name``.

    If it ``runs_untraced`` under `scipy_method`, the explanation offers that too.
    """
    try:
        yield
    except (TypeError, IndexError) as error:
        text = next((text for kind, text in _EXPLANATIONS if isinstance(error, kind)), None)
        if text is not None and _SCIPY not in str(error):
            offer = f" To run {name} as it is, untraced: {_SCIPY}." if runs_untraced else ""
            explain(error, text.format(name=name) + offer)
        raise
