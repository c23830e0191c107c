"""One ensemble over several processes. Start this on each, with its own --rank."""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import gpbs_jax as gpbs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="host:port of rank 0; leave out to run alone")
parser.add_argument("--processes", type=int)
parser.add_argument("--rank", type=int)
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if options.coordinator:
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
    )


def gravity(t, q, args):
    return -q / jnp.linalg.norm(q) ** 3


def final_x(e):
    q0, v0 = [1 + e, 0], [0, jnp.sqrt((1 - e) / (1 + e))]
    sol = gpbs.solve_second_order(gravity, q0, v0, (0, 2 * np.pi), error_bars=False)
    return sol.ys[0][-1, 0]


# Every process passes the same NumPy inputs and a mesh of all the devices.
mesh = jax.make_mesh((jax.device_count(),), ("members",))
spread_out = gpbs.map_ensemble(final_x, np.linspace(0, 0.9, 101), mesh=mesh)
gathered = multihost_utils.process_allgather(spread_out, tiled=True)
print(json.dumps({"devices": mesh.size, "final_x": gathered.tolist()}))
