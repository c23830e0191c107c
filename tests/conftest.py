import gc
import os

import jax
import pytest

# The suite is mostly compilation, which these flags make three times faster. The notebooks and the
# tests in as_users.py run without them, and `problems.optimised` turns optimisation back on.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

# Collect garbage less often. Tracing makes many objects that JAX's caches keep alive, and each
# collection would scan them again.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True)
def older_objects_are_not_collected():
    """The tests for leaks run the garbage collector, which must not scan every cached program."""
    gc.freeze()
