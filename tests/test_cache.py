"""JAX's persistent cache finds a solve again in another process, as the guide says."""

import os
import subprocess
import sys

from tests.sharing import slow

SCRIPT = """
import sys, jax, gpbs_jax as gpbs
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
solve = jax.jit(lambda k: gpbs.solve(lambda t, y, k: -k * y, 1.0, (0, 1), k).ys[-1])
print(solve(float(sys.argv[1])))
print(*(events.count(f"/jax/compilation_cache/cache_{kind}") for kind in ("hits", "misses")))
"""


@slow
def test_a_second_process_compiles_nothing(tmp_path):
    def run(rate, seed):
        command = [sys.executable, "-c", SCRIPT, str(rate)]
        environment = os.environ | {
            "PYTHONHASHSEED": seed,
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        output = subprocess.check_output(command, env=environment, text=True)
        value, hits, misses = map(float, output.split())
        assert abs(value - 2.718281828**-rate) < 1e-5
        return hits, misses

    hits, misses = run(1, "1")
    assert hits == 0 and misses > 0
    assert run(2, "2") == (misses, 0)
