"""JAX's settings for the tests and the doctests."""

import gc
import os

import jax

# The tests compile thousands of tiny programs and run each for a moment. These flags cut that
# time to a third, and leave XLA's rewriting of the programs as it is. Set XLA_FLAGS, even to
# nothing, to test with the code that users get.
QUICK_COMPILATION = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
    QUICK_COMPILATION += " --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

# Tracing makes many small objects, and JAX's caches keep them, so collecting often only costs time.
gc.set_threshold(100_000)

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
