"""Classifiers in Flax NNX. Each maps a batch of inputs to the logits of ten classes.

``width`` is that of the first layer, and the other layers keep their proportion to it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx

_CLASSES = 10
# PyTorch's default, which the paper's networks had.
_KERNEL_INIT = nnx.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def _conv(inputs: int, outputs: int, size: int, rngs: nnx.Rngs, stride: int = 1) -> nnx.Conv:
    return nnx.Conv(
        inputs,
        outputs,
        (size, size),
        stride,
        padding=size // 2,
        use_bias=False,
        kernel_init=_KERNEL_INIT,
        rngs=rngs,
    )


def _norm(channels: int, rngs: nnx.Rngs) -> nnx.BatchNorm:
    return nnx.BatchNorm(channels, momentum=0.9, rngs=rngs)


def _head(channels: int, rngs: nnx.Rngs) -> list[Callable[[jax.Array], jax.Array]]:
    linear = nnx.Linear(channels, _CLASSES, kernel_init=_KERNEL_INIT, rngs=rngs)
    return [lambda x: x.mean(axis=(1, 2)), linear]


class _ResidualBlock(nnx.Module):
    """Two 3×3 convolutions and a shortcut. A block that widens also halves the image."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        stride = 1 if inputs == outputs else 2
        self.branch = nnx.Sequential(
            _conv(inputs, outputs, 3, rngs, stride),
            _norm(outputs, rngs),
            nnx.relu,
            _conv(outputs, outputs, 3, rngs),
            _norm(outputs, rngs),
        )
        self.shortcut = (
            nnx.identity
            if stride == 1
            else nnx.Sequential(_conv(inputs, outputs, 1, rngs, stride), _norm(outputs, rngs))
        )

    def __call__(self, x: jax.Array) -> jax.Array:
        return nnx.relu(self.branch(x) + self.shortcut(x))


def resnet18(rngs: nnx.Rngs, width: int = 64) -> nnx.Sequential:
    """ResNet-18 (He et al., 2016) for 32×32 images: a 3×3 stem and no pooling after it."""
    layers: list[Callable[..., jax.Array]] = [
        _conv(3, width, 3, rngs),
        _norm(width, rngs),
        nnx.relu,
    ]
    channels = width
    for factor in (1, 1, 2, 2, 4, 4, 8, 8):
        layers.append(_ResidualBlock(channels, factor * width, rngs))
        channels = factor * width
    return nnx.Sequential(*layers, *_head(channels, rngs))


def _preactivated(inputs: int, outputs: int, size: int, rngs: nnx.Rngs) -> nnx.Sequential:
    return nnx.Sequential(_norm(inputs, rngs), nnx.relu, _conv(inputs, outputs, size, rngs))


class _DenseLayer(nnx.Module):
    """A bottleneck that appends ``growth`` new channels to its input."""

    def __init__(self, inputs: int, growth: int, rngs: nnx.Rngs) -> None:
        self.narrow = _preactivated(inputs, 4 * growth, 1, rngs)
        self.grow = _preactivated(4 * growth, growth, 3, rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([x, self.grow(self.narrow(x))], axis=-1)


def densenet121(
    rngs: nnx.Rngs, width: int = 64, depths: tuple[int, ...] = (6, 12, 24, 16)
) -> nnx.Sequential:
    """DenseNet-121 (Huang et al., 2017) for 32×32 images: a 3×3 stem and no pooling after it."""
    growth, channels = max(width // 2, 1), width
    layers: list[Callable[..., jax.Array]] = [_conv(3, channels, 3, rngs)]
    for block, depth in enumerate(depths):
        if block:
            layers.append(_preactivated(channels, channels // 2, 1, rngs))
            layers.append(lambda x: nnx.avg_pool(x, (2, 2), (2, 2)))
            channels //= 2
        for _ in range(depth):
            layers.append(_DenseLayer(channels, growth, rngs))
            channels += growth
    return nnx.Sequential(*layers, _norm(channels, rngs), nnx.relu, *_head(channels, rngs))


class _PatchBlock(nnx.Module):
    """A convolution whose stride is its size, then BatchNorm and ReLU.

    Written as one matrix product, it takes two thirds of the time of ``nnx.Conv`` on a CPU.
    """

    def __init__(self, inputs: int, outputs: int, size: int, rngs: nnx.Rngs) -> None:
        self.size = size
        self.linear = nnx.Linear(size * size * inputs, outputs, use_bias=False, rngs=rngs)
        self.norm = _norm(outputs, rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        count, side = len(x), x.shape[1] // self.size
        patches = x.reshape(count, side, self.size, side, -1).swapaxes(2, 3)
        x = self.linear(patches.reshape(count * side * side, -1))
        return nnx.relu(self.norm(x)).reshape(count, side, side, -1)


def small(rngs: nnx.Rngs, width: int = 16) -> nnx.Sequential:
    """Three strided convolutions with BatchNorm, sized for a CPU."""
    return nnx.Sequential(
        _PatchBlock(3, width, 4, rngs),
        _PatchBlock(width, 2 * width, 2, rngs),
        _PatchBlock(2 * width, 4 * width, 2, rngs),
        lambda x: x.reshape(len(x), -1),
        nnx.Linear(2 * 2 * 4 * width, _CLASSES, rngs=rngs),
    )


def mlp(rngs: nnx.Rngs, width: int = 64) -> nnx.Sequential:
    """One hidden layer, for the 8×8 digits."""
    return nnx.Sequential(
        nnx.Linear(64, width, rngs=rngs), nnx.relu, nnx.Linear(width, _CLASSES, rngs=rngs)
    )


MODELS: dict[str, Callable[..., nnx.Sequential]] = {
    "small": small,
    "mlp": mlp,
    "resnet18": resnet18,
    "densenet121": densenet121,
}
