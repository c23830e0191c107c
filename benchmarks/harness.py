"""Time solvers against each other at matched achieved error."""

import dataclasses
import os
import platform
import time
from collections.abc import Callable

import jax
import numpy as np


def describe_machine():
    return f"JAX {jax.__version__}, {platform.machine()}, {len(os.sched_getaffinity(0))} cores"


def seconds(run, *args):
    start = time.perf_counter()
    jax.block_until_ready(run(*args))
    return time.perf_counter() - start


@dataclasses.dataclass
class Contender:
    """`run(tolerance)` solves a workload, and `error` scores what it returns."""

    run: Callable
    error: Callable
    tolerance: float = np.nan
    achieved: float = np.nan
    best: float = np.inf

    def match(self, target, near=None, within=(16, 120)):
        """Bisect, in eighths of a decade, for the loosest tolerance that meets `target`.

        `near` is a tolerance within half a decade of the answer, which saves runs.
        """
        loose, tight = within if near is None else round(-8 * np.log10(near)) + np.array([-4, 4])
        while tight - loose > 1:
            middle = (loose + tight) // 2
            tolerance = np.float64(10 ** (-middle / 8))
            if (error := float(self.error(self.run(tolerance)))) <= target:
                tight, self.tolerance, self.achieved = middle, tolerance, error
            else:
                loose = middle
        if near is not None and not self.achieved <= target:
            return self.match(target, within=within)
        assert self.achieved <= target, "the target error is out of reach"
        return self


def race(contenders, rounds=5):
    """Keep each one's best time. They take turns, so that a slow spell of the machine hits all."""
    for _ in range(rounds):
        for contender in contenders:
            deadline = time.perf_counter() + 0.2
            while time.perf_counter() < deadline:
                contender.best = min(contender.best, seconds(contender.run, contender.tolerance))
