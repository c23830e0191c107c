import os

import jax

# The suite is mostly compilation, which these make three times faster. The notebooks and the main
# job run in CI without them, and so do the tests that use `problems.optimised`.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
