"""Compile each kind of call for an H100, with no card: python -m benchmarks.accelerator

It needs the `cuda` extra. For each loop of unknown length it prints the kernels that one turn
launches, and how often that turn waits for the host. These are counts, and not times.
"""

import argparse
import dataclasses
import os
import re

# A host callback, such as those behind diffrax's checks, cannot be compiled without a card.
os.environ.update(JAX_PLATFORMS="cpu", EQX_ON_ERROR="nan")

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import gpbs_jax as gpbs

from . import workloads

MEMBERS = 16_384
# The figures are those of XLA's description of the card.
H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
}
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }  dnn_version_info { major: 9 }
"""
# These operations launch no kernel.
FREE = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}

K, GRID = workloads.kepler(), workloads.kepler(outputs=200)
PERICENTRE = gpbs.Event(lambda t, y, args: y[0] @ y[1], direction=1, terminal=False)
WALL = gpbs.Event(lambda t, y, args: y[0][1], reset=lambda t, y, args: (y[0], -y[1]))
WEIGHTS = np.eye(6, 3).ravel()


def orbit(y, ts=K.ts, field=workloads.gravity, **options):
    options = {"error_bars": False} | options
    return gpbs.solve_second_order(lambda t, q, args: field(q), y[:3], y[3:], ts, **options)


def with_bars(sol):
    return sol.ys, sol.std


def many_inputs(y):
    def final(weights):
        return orbit(y, field=lambda q: workloads.gravity(q) * weights.sum()).ys[0][-1, 0]

    return jax.grad(final)(WEIGHTS * y[0])


def their_event(y):
    import optimistix

    event = diffrax.Event(lambda t, y, args, **_: y[:3] @ y[3:], optimistix.Newton(1e-10, 1e-10))
    return K.theirs(y, 1e-10, event=event)


def robertson(t, y, args):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


CALLS = {
    "plain": lambda y: orbit(y).ys,
    "*diffrax's Dopri8*": lambda y: K.theirs(y, 1e-10),
    "200 outputs": lambda y: orbit(y, GRID.ts).ys,
    "*diffrax, 200 outputs*": lambda y: GRID.theirs(y, 1e-10),
    "error bars": lambda y: with_bars(orbit(y, error_bars=True)),
    "regularised": lambda y: orbit(y, regularisation=workloads.POINT_MASS).ys,
    "`Tsit5`": lambda y: orbit(y, method=gpbs.Tsit5()).ys,
    "first order": lambda y: gpbs.solve(lambda t, y, args: K.rates(y), y, K.ts).ys,
    "an event": lambda y: orbit(y, events=[PERICENTRE]).events[0].ts,
    "*diffrax, a terminal event*": their_event,
    "resets": lambda y: orbit(y, events=[WALL]).ys,
    "dense output": lambda y: orbit(y, dense=True).evaluate(y[0]),
    "gradient in the initial state": jax.grad(lambda y: orbit(y).ys[0][-1, 0]),
    "*diffrax, that gradient*": jax.grad(lambda y: K.theirs(y, 1e-10)[0][-1, 0]),
    "gradient in many inputs": many_inputs,
    "stiff": lambda y: gpbs.solve(robertson, y[:3], (0, 40), stiff=True).ys,
    "an integral": lambda y: gpbs.integrate(lambda x, a: jnp.exp(-a * x * x), 0, 9, y[0]).value,
}


@dataclasses.dataclass
class Cost:
    kernels: int = 0
    waits: int = 0
    loops: list["Cost"] = dataclasses.field(default_factory=list)
    """Those of unknown length inside, for one turn each."""

    def add(self, other, times=1):
        self.kernels += times * other.kernels
        self.waits += times * other.waits
        self.loops += other.loops

    def __str__(self):
        inside = f" [{', '.join(map(str, self.loops))}]" if self.loops else ""
        return f"{self.kernels} / {self.waits}{inside}"


def cost_of(text):
    """The cost of a compiled program. A branch waits once, and counts for its cheapest side."""
    found = re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body for _, name, body in found}

    def cost(name):
        total = Cost()
        for line in bodies[name].splitlines():
            operation = re.search(r" = .*? ([a-z][a-z\-]*)\(", line)[1]
            inner = re.findall(
                r"(?:body=|condition=|to_apply=|_computation=|calls=)%([\w.\-]+)", line
            )
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                total.add(cost(re.search(r"body=%([\w.\-]+)", line)[1]), int(trips[1]))
            elif operation == "while":
                total.loops.append(turn := Cost(waits=1))
                for part in inner:
                    turn.add(cost(part))
            elif operation == "conditional":
                branches = line.partition("branch_computations=")[2].partition("}")[0]
                inner += re.findall(r"%([\w.\-]+)", branches)
                sides = list(map(cost, inner))
                loops = [loop for side in sides for loop in side.loops]
                cheapest = min(sides, key=lambda side: side.kernels)
                total.add(Cost(cheapest.kernels, cheapest.waits + 1, loops))
            elif operation == "call":
                total.add(cost(inner[0]))
            else:
                total.kernels += operation not in FREE and not operation.endswith("-done")
        return total

    return cost(next(name for is_entry, name, _ in found if is_entry))


def compiled(fn):
    card = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(card.devices, "card"), jax.P())
    lowered = jax.jit(jax.vmap(fn)).lower(jax.ShapeDtypeStruct((MEMBERS, 6), float, sharding=place))
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the calls' names")
    pattern = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {MEMBERS:,} members")
    print(
        "| call | kernels / waits in a turn of each loop, with inner loops in brackets |\n|---|---|"
    )
    for name, fn in CALLS.items():
        if re.search(pattern, name):
            print(f"| {name} | {'; '.join(map(str, cost_of(compiled(fn)).loops))} |", flush=True)


if __name__ == "__main__":
    main()
