import gc
import os

import jax
import pytest

# The suite is mostly compilation, which these make three times faster. The notebooks and the main
# job run in CI without them, and so do the tests that use `problems.optimised`.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

# Tracing makes many objects that JAX's caches keep, and that collections would go over again.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(params=["columns", "replay"])
def route(request, monkeypatch):
    """Derivatives in few inputs as they are taken, and then as those in many are."""
    if request.param == "replay":
        monkeypatch.setattr("gpbs_jax._ode.route.MOST_INPUTS", 0)
    return request.param


@pytest.fixture(params=["jacrev by columns", "jacfwd by replay", "jacrev by replay"])
def mode(request, monkeypatch):
    """Columns are the same program in both modes, but for a product."""
    if request.param.endswith("replay"):
        monkeypatch.setattr("gpbs_jax._ode.route.MOST_INPUTS", 0)
    return getattr(jax, request.param.split()[0])
