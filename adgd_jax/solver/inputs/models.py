"""Equinox and Flax NNX models as a start: their trainable arrays, and the rest.

Neither library is imported here. Whoever passes a model has imported it already.
"""

import dataclasses
import inspect
import itertools
import sys
import traceback
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax._checks import is_a


class Frozen(NamedTuple):
    """The part of one model that is not fitted.

    Attributes:
        graph: For NNX, the model's ``GraphDef``; else ``None``.
        rest: For NNX, the state besides its ``Param``s; else the model less its parameters.
    """

    graph: Any
    rest: ArrayTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    structure: Any
    is_graph: tuple[bool, ...]


class Tied(NamedTuple):
    """NNX models that share a weight, as one graph; the other parts; and where each goes."""

    graphs: Frozen
    others: ArrayTree
    layout: _Layout


def split(x0: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
    """The parameters of ``x0``, and a tree with a `Frozen` for each model; ``None`` if none is."""
    if isinstance(x0, jax.Array) or not any(map(_is_model, _parts(x0))):
        return x0, None
    parts, structure = jax.tree.flatten(x0, _is_model)
    graphs = [part for part in parts if is_a(part, "flax.nnx", "Module")]
    if _share_a_weight(graphs):
        nnx = sys.modules["flax.nnx"]
        graph, tied, rest = nnx.split(tuple(graphs), nnx.Param, ...)
        places = [is_a(part, "flax.nnx", "Module") for part in parts]
        others, frozen = split(
            [part for part, is_graph in zip(parts, places, strict=True) if not is_graph]
        )
        return {"tied": tied, "others": others}, Tied(
            Frozen(graph, rest), frozen, _Layout(structure, tuple(places))
        )
    params, frozen = zip(*map(_split_one, parts), strict=True)
    if all(part is None for part in frozen):
        return x0, None
    return jax.tree.unflatten(structure, params), jax.tree.unflatten(structure, frozen)


def merge(params: ArrayTree, frozen: ArrayTree) -> ArrayTree:
    """The inverse of `split`. Its models are new ones."""
    if frozen is None:
        return params
    if isinstance(frozen, Tied):
        graphs = iter(_merge_one(frozen.graphs, params["tied"]))
        others = iter(merge(params["others"], frozen.others))
        parts = [next(graphs if is_graph else others) for is_graph in frozen.layout.is_graph]
        return jax.tree.unflatten(frozen.layout.structure, parts)
    return jax.tree.map(
        _merge_one, frozen, params, is_leaf=lambda x: x is None or isinstance(x, Frozen)
    )


def repeat(frozen: ArrayTree, times: int) -> ArrayTree:
    """``frozen`` with a leading axis on each array, to go with a batch of parameters."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, (times, *x.shape)) if _is_array(x) else x, frozen
    )


def like_params(tree: ArrayTree, params: ArrayTree) -> ArrayTree:
    """Of a tree shaped as an NNX model, the part that goes with the ``params`` from `split`."""
    if is_a(tree, "flax.nnx", "Module") and is_a(params, "flax.nnx", "State"):
        nnx = sys.modules["flax.nnx"]
        return nnx.state(tree, nnx.Param)
    return tree


def warn_of_statistics(x0: ArrayTree) -> None:
    """Warns if an NNX model would update running statistics, which a solve leaves as they were."""
    for model in (part for part in _parts(x0) if is_a(part, "flax.nnx", "Module")):
        for _, node in sys.modules["flax.nnx"].iter_graph(model):
            if is_a(node, "flax.nnx", "BatchNorm") and not node.use_running_average:
                warnings.warn(
                    "The running statistics of BatchNorm come back as they went in, and will not "
                    "fit the new weights. Call the fitted model on your data in training mode to "
                    "update them, or call model.eval() before the fit to hold them fixed.",
                    stacklevel=_first_outside_the_library(),
                )
                return


def _first_outside_the_library() -> int:
    """The ``stacklevel`` of the user's own call, which may come through `sweep` and JAX."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    inside = itertools.takewhile(lambda name: name.split(".")[0] in ("adgd_jax", "jax"), modules)
    return len(list(inside))


def _share_a_weight(graphs: list[Any]) -> bool:
    if len(graphs) < 2:
        return False
    nodes = (node for graph in graphs for _, node in sys.modules["flax.nnx"].iter_graph(graph))
    weights = [id(node) for node in nodes if is_a(node, "flax.nnx", "Param")]
    return len(set(weights)) < len(weights)


def _parts(x0: ArrayTree) -> list[Any]:
    has_library = "equinox" in sys.modules or "flax.nnx" in sys.modules
    return jax.tree.leaves(x0, _is_model) if has_library else []


def _is_model(value: Any) -> bool:
    return is_a(value, "equinox", "Module") or is_a(value, "flax.nnx", "Module")


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_floating(leaf: Any) -> bool:
    return _is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)


def _split_one(part: Any) -> tuple[ArrayTree, Frozen | None]:
    """A model with nothing to freeze stays whole: it is a pytree of parameters like any other."""
    if is_a(part, "flax.nnx", "Module"):
        nnx = sys.modules["flax.nnx"]
        graph, params, rest = nnx.split(part, nnx.Param, ...)
        # A weight that two layers share is one leaf of the state, but two of the model.
        leaves = jax.tree.leaves(part)
        is_whole = len(leaves) == len(jax.tree.leaves(params)) and not any(map(_is_model, leaves))
        if is_whole and not jax.tree.leaves(rest):
            return part, None
        return params, Frozen(graph, rest)
    if not is_a(part, "equinox", "Module"):
        return part, None

    def is_statistic(node: Any) -> bool:
        return is_a(node, "equinox.nn", "StateIndex")

    if all(_is_floating(x) or isinstance(x, float) for x in jax.tree.leaves(part, is_statistic)):
        return part, None
    params, rest = sys.modules["equinox"].partition(part, _is_floating, is_leaf=is_statistic)
    return params, Frozen(None, rest)


def _merge_one(frozen: Frozen | None, params: ArrayTree) -> Any:
    if frozen is None:
        return params
    rest = frozen.rest
    if frozen.graph is None:
        return jax.tree.map(
            lambda fitted, kept: kept if fitted is None else fitted,
            params,
            rest,
            is_leaf=lambda x: x is None,
        )
    return sys.modules["flax.nnx"].merge(frozen.graph, params, rest, copy=True)
