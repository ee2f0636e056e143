"""Fine-tuning the top two layers of a real sentence encoder, whole or through LoRA.

The task is to tell which eighth of Shakespeare's text a passage comes from. The model is
downloaded, which takes the packages huggingface_hub, safetensors and tokenizers.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from experiments import datasets
from experiments.benchmarks.minibatch import data

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, FROZEN, HEADS = 6, 4, 12
PASSAGES, TOKENS, CLASSES = 3000, 16, 8

Weights = Callable[[str], jax.Array]


def _package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise datasets.DataError(
            "fine-tuning needs: pip install huggingface_hub safetensors 'tokenizers<1'"
        ) from error


def _download(file: str) -> str:
    return str(_package("huggingface_hub").hf_hub_download(MODEL, file))


@functools.cache
def _weights() -> dict[str, np.ndarray]:
    return dict(_package("safetensors.numpy").load_file(_download("model.safetensors")))


def _normalised(weights: Weights, name: str, x: jax.Array) -> jax.Array:
    x = jax.nn.standardize(x, epsilon=1e-12)
    return x * weights(f"{name}.LayerNorm.weight") + weights(f"{name}.LayerNorm.bias")


def _layer(weights: Weights, index: int, x: jax.Array) -> jax.Array:
    """One of BERT's layers, on a row for each token."""
    prefix = f"encoder.layer.{index}"

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ weights(f"{prefix}.{name}.weight").T + weights(f"{prefix}.{name}.bias")

    query, key, value = (
        dense(f"attention.self.{name}", x).reshape(-1, TOKENS, HEADS, x.shape[1] // HEADS)
        for name in ("query", "key", "value")
    )
    attended = nn.dot_product_attention(query, key, value).reshape(x.shape)
    x += dense("attention.output.dense", attended)
    x = _normalised(weights, f"{prefix}.attention.output", x)
    hidden = nn.gelu(dense("intermediate.dense", x), approximate=False)
    return _normalised(weights, f"{prefix}.output", x + dense("output.dense", hidden))


@functools.cache
def passages() -> data.Split:
    """What the frozen layers make of passages that do not overlap, and where each comes from."""
    tokenizer = _package("tokenizers").Tokenizer.from_file(_download("tokenizer.json"))
    tokenizer.no_truncation()
    tokenizer.no_padding()
    first, *codes, last = tokenizer.encode(datasets.shakespeare()).ids
    starts = np.linspace(0, len(codes) - TOKENS, PASSAGES).astype(int)
    rows = np.array([[first, *codes[start : start + TOKENS - 2], last] for start in starts])

    @jax.jit
    def encode(weights: dict[str, jax.Array], rows: jax.Array) -> jax.Array:
        words, positions, kinds = (
            weights[f"embeddings.{name}_embeddings.weight"]
            for name in ("word", "position", "token_type")
        )
        x = (words[rows] + positions[:TOKENS] + kinds[0]).reshape(rows.size, -1)
        x = _normalised(weights.__getitem__, "embeddings", x)
        for index in range(FROZEN):
            x = _layer(weights.__getitem__, index, x)
        return x.reshape(*rows.shape, -1)

    weights = jax.device_put(_weights())
    encoded = np.concatenate([encode(weights, part) for part in np.split(rows, 30)])
    return data.split(encoded, np.arange(PASSAGES, dtype=np.int32) * CLASSES // PASSAGES)


class Top(nn.Module):
    """The top layers and a new head. With a ``rank``, LoRA adapts their queries and values."""

    rank: int | None = None

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        def weights(name: str) -> jax.Array:
            loaded = jnp.asarray(_weights()[name])
            if self.rank is None:
                return self.param(name, lambda key: loaded)
            if not name.endswith(("query.weight", "value.weight")):
                return loaded
            shape = len(loaded), self.rank
            down = self.param(f"{name}.down", nn.initializers.lecun_normal(), shape)
            return loaded + self.param(f"{name}.up", nn.initializers.zeros, shape) @ down.T

        x = tokens.reshape(-1, tokens.shape[-1])
        for index in range(FROZEN, LAYERS):
            x = _layer(weights, index, x)
        return nn.Dense(CLASSES)(x.reshape(tokens.shape).mean(axis=1))
