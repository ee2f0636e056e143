"""Random directions from an integer hash: they need no key, and NumPy and JAX agree on them."""

from typing import Any

import numpy as np

# The multipliers of MurmurHash3's finaliser, and 2³² over the golden ratio to spread the seeds.
_HASH_FACTORS, _SEED_FACTOR = (0x85EBCA6B, 0xC2B2AE35), 0x9E3779B9
# This keeps the seeds of different leaves apart.
_SEEDS_PER_LEAF = 1009


def signed(module: Any, positions: Any, seed: Any, leaf: int, dtype: Any) -> Any:
    """Numbers of either sign and a size from ½ to 1: none is small, and no two cancel."""
    bits = positions + (seed + np.uint32(_SEEDS_PER_LEAF * leaf + 1)) * np.uint32(_SEED_FACTOR)
    for factor in _HASH_FACTORS:
        bits = (bits ^ (bits >> 16)) * np.uint32(factor)
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return module.where(uniform < 0, uniform - 0.5, uniform + 0.5)
