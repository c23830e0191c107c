import os

import jax

# The suite is mostly compilation, which this makes 2.5 times faster on JAX 0.10. The notebooks and
# the main job run in CI without it.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
