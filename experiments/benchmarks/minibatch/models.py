"""The networks. Each maps a batch to its predictions."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from experiments.benchmarks.minibatch.data import ALPHABET, FILMS, USERS


class MLP(nn.Module):
    """Dense layers of these widths, the last being the output. One width is a linear model."""

    widths: tuple[int, ...]
    activation: str = "relu"

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1)
        for width in self.widths[:-1]:
            x = getattr(nn, self.activation)(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


class Linear(nn.Module):
    """A linear model that starts from zero."""

    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(x)


class ConvNet(nn.Module):
    """Convolutions of stride 2 with BatchNorm, which always uses the statistics of the batch."""

    channels: tuple[int, ...]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for channels in self.channels:
            x = nn.Conv(channels, (3, 3), strides=2, use_bias=False)(x)
            x = nn.relu(nn.BatchNorm(use_running_average=False)(x))
        return nn.Dense(10)(x.reshape(len(x), -1))


class ResNet(nn.Module):
    """A residual block for each width, with BatchNorm. Each block halves the side of the image."""

    channels: tuple[int, ...]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def layer(x: jax.Array, channels: int, side: int, stride: int) -> jax.Array:
            x = nn.Conv(channels, (side, side), stride, use_bias=False)(x)
            return nn.BatchNorm(not self.is_mutable_collection("batch_stats"), momentum=0.9)(x)

        x = nn.relu(layer(x, self.channels[0] // 2, 3, 1))
        for channels in self.channels:
            branch = layer(nn.relu(layer(x, channels, 3, 2)), channels, 3, 1)
            x = nn.relu(branch + layer(x, channels, 1, 2))
        return nn.Dense(10)(x.mean((1, 2)))


class Transformer(nn.Module):
    """A causal transformer on characters, with LayerNorm before each block or after it."""

    width: int
    layers: int
    norm_first: bool = True

    @nn.compact
    def __call__(self, codes: jax.Array) -> jax.Array:
        length = codes.shape[1]
        positions = nn.Embed(length, self.width)(jnp.arange(length))
        x = nn.Embed(ALPHABET, self.width)(codes) + positions[None]
        mask = nn.make_causal_mask(codes)
        for _ in range(self.layers):
            attend = nn.MultiHeadDotProductAttention(num_heads=2, use_bias=False)
            widen, narrow = nn.Dense(2 * self.width), nn.Dense(self.width)
            if self.norm_first:
                x += attend(nn.LayerNorm()(x), mask=mask)
                x += narrow(nn.gelu(widen(nn.LayerNorm()(x))))
            else:
                x = nn.LayerNorm()(x + attend(x, mask=mask))
                x = nn.LayerNorm()(x + narrow(nn.gelu(widen(x))))
        return nn.Dense(ALPHABET)(nn.LayerNorm()(x) if self.norm_first else x)


class Recurrent(nn.Module):
    """A GRU on characters."""

    width: int

    @nn.compact
    def __call__(self, codes: jax.Array) -> jax.Array:
        x = nn.Embed(ALPHABET, self.width // 2)(codes)
        return nn.Dense(ALPHABET)(nn.RNN(nn.GRUCell(self.width))(x))


class CharacterMLP(nn.Module):
    """Predicts the next character from the embeddings of those before it."""

    width: int

    @nn.compact
    def __call__(self, codes: jax.Array) -> jax.Array:
        return MLP((self.width, ALPHABET), "tanh")(nn.Embed(ALPHABET, 8)(codes))


class Recommender(nn.Module):
    """Embeds a user and a film. It takes their inner product, or gives both to an MLP."""

    rank: int
    hidden: int | None = None

    @nn.compact
    def __call__(self, pairs: jax.Array) -> jax.Array:
        small = nn.initializers.normal(0.1)
        user = nn.Embed(USERS, self.rank, embedding_init=small)(pairs[:, 0])
        film = nn.Embed(FILMS, self.rank, embedding_init=small)(pairs[:, 1])
        if self.hidden is None:
            return jnp.sum(user * film, axis=1, keepdims=True)
        return MLP((self.hidden, 1))(jnp.concatenate([user, film, user * film], axis=1))


class Siren(nn.Module):
    """Sines at a frequency of 30, with the small first weights of Sitzmann and others (2020)."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def dense(width: int, scale: float) -> nn.Dense:
            uniform = nn.initializers.variance_scaling(scale, "fan_in", "uniform")
            return nn.Dense(width, kernel_init=uniform)

        for i, width in enumerate(self.widths):
            x = jnp.sin(30 * dense(width, 2 / 30**2 if i else 1 / 6)(x))
        return dense(1, 2 / 30**2)(x)
