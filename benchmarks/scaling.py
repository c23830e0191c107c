"""How time and memory grow with the size of the job: python -m benchmarks.scaling"""

import argparse
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gpbs_jax as gpbs

from . import workloads
from .harness import describe_machine, seconds


def eccentricities(members):
    return np.random.default_rng(0).uniform(0, 0.95, members)


def orbits(outputs=1, periods=10):
    k = workloads.kepler(eccentricities(128), outputs, 2 * np.pi * periods)
    return jax.vmap(lambda y: k.ours(y, 1e-10, error_bars=True)), k.starts


def orbit_gradients(periods, members=128):
    k = workloads.kepler(eccentricities(members), end=2 * np.pi * periods + 1)
    return jax.vmap(jax.grad(lambda y: k.ours(y, 1e-10, error_bars=True)[0][0, 0])), k.starts


def chain(size):
    def run(q0):
        def springs(t, q, args):
            return jnp.roll(q, 1) - 2 * q + jnp.roll(q, -1)

        return gpbs.solve_second_order(springs, q0, 0 * q0, (0, 10))

    return run, np.random.default_rng(0).normal(size=size)


def crossings(count):
    def run(q0):
        event = gpbs.Event(lambda t, y, args: y[0], terminal=False, max_count=count)
        return gpbs.solve_second_order(
            lambda t, q, args: -q, q0, 0, (0, np.pi * count), events=[event]
        )

    return run, 1.0


def jumps(count):
    def run(y0):
        def field(t, y, args):
            return jnp.floor(t) % 2 - y

        return gpbs.solve(field, y0, (0, count + 0.5), jump_ts=np.arange(1, count + 1))

    return run, 1.0


def ensemble(members):
    k = workloads.kepler(eccentricities(members), end=2 * np.pi)
    return lambda starts: gpbs.map_ensemble(lambda y: k.ours(y, 1e-10), starts), k.starts


def cost(fn, inputs):
    """Seconds, and the megabytes of the compiled program's work and result buffers."""
    inputs = jnp.asarray(inputs)
    compiled = jax.jit(fn).lower(inputs).compile()
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return min(seconds(compiled, inputs) for _ in range(3)), size / 1e6


TENFOLD = {
    "outputs, 1,000 to 10,000": (lambda n: orbits(outputs=n), 1000),
    "periods, 10 to 100": (lambda n: orbits(periods=n), 10),
    "periods of a gradient, 10 to 100": (orbit_gradients, 10),
    "periods of a gradient, 100 to 1,000": (orbit_gradients, 100),
    "crossings, 1,000 to 10,000": (crossings, 1000),
    "jumps, 1,000 to 10,000": (jumps, 1000),
    "state, 4,000 to 40,000 numbers": (chain, 2000),
}
# Each runs in a process of its own, so that the peak is its own.
ALONE = {
    "10,000 orbits": lambda: (*ensemble(10_000), 10_000),
    "1,000,000 orbits": lambda: (*ensemble(1_000_000), 1_000_000),
    "gradients of K": lambda: (*orbit_gradients(10, 1024), 1024),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", choices=ALONE, help="run just this job")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    if options.alone:
        fn, inputs, members = ALONE[options.alone]()
        each = 1e6 * cost(fn, inputs)[0] / members
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"| {options.alone} | {each:.3g} | {peak:.2f} |")
        return

    print(describe_machine())
    print("| job | microseconds an orbit | peak of the process, GB |\n|---|---|---|", flush=True)
    for name in ALONE:
        subprocess.run([sys.executable, "-m", __spec__.name, "--alone", name], check=True)
    print("\n| tenfold in | time grows by | memory grows by |\n|---|---|---|")
    for name, (make, small) in TENFOLD.items():
        time, memory = np.divide(cost(*make(10 * small)), cost(*make(small)))
        print(f"| {name} | {time:.1f} | {memory:.1f} |", flush=True)


if __name__ == "__main__":
    main()
