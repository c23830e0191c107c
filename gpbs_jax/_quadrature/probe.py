"""The derivatives of the integrand that steer the mesh.

They are taken in fixed directions and not the caller's, so derivatives stay linear and all modes
share one mesh. A few parameters get a direction each, and then their units cannot matter. Many
share one direction, in which each is divided by its own effect on the integrand.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._flatten import Layout
from . import panel as panels
from . import taylor
from .arms import Integrand, Setup, Span
from .goal import Goal

# Each direction costs an evaluation of the integrand's derivative. Beyond this many, or this many
# of their combinations at a higher order, a pass that weighs the parameters is cheaper.
_MOST_DIRECTIONS, _MOST_COMBINATIONS = 12, 256
# The leaf of a `Setup` that holds the anchors.
_ANCHORS = 0
# In a shared direction, a parameter's rounding may be this many times eps of another's effect. So
# one that has no effect but rounding is not blown up until it hides the rest.
_SHARED_NOISE = 1e3
# Rounding is told from effect by samples that lie eps to this power of a segment apart.
_TWIN_DIGITS = 0.55


def split(
    problem: Setup, indices: tuple[int, ...]
) -> tuple[list[Array], Callable[[list[Array]], Setup]]:
    """Some leaves, and a function that puts others in their place."""
    leaves, treedef = jax.tree.flatten(problem)

    def rebuild(some: list[Array]) -> Setup:
        new = dict(zip(indices, some, strict=True))
        return treedef.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves))

    return [leaves[i] for i in indices], rebuild


@dataclasses.dataclass(frozen=True)
class Probe:
    integrand: Integrand
    layout: Layout
    perturbed: tuple[int, ...]
    order: int
    count: int
    """Of real numbers among the parameters."""
    is_shared: bool = False
    is_weighed: bool = False
    """Whether a shared direction comes from `effects`, and not from the parameters' own sizes."""

    @classmethod
    def of(
        cls, integrand: Integrand, layout: Layout, perturbed: tuple[int, ...], order: int, like: Any
    ) -> "Probe":
        """The probe for problems with the shapes of `like`."""
        leaves = [
            x for i, x in enumerate(jax.tree.leaves(like)) if i in perturbed and i != _ANCHORS
        ]
        count = sum(len(_units(x.dtype)) * math.prod(x.shape) for x in leaves)
        probe = cls(integrand, layout, perturbed, order, count)
        if count <= _MOST_DIRECTIONS and count**order <= _MOST_COMBINATIONS:
            return probe
        one = jnp.ones((), layout.dtype)
        try:
            jax.eval_shape(probe.effects, like, Span(jnp.int32(0), one, one, one), like.atol)
        except (ValueError, NotImplementedError):
            # Weighing takes reverse mode, which a while loop lacks.
            return dataclasses.replace(probe, is_shared=count**order > _MOST_COMBINATIONS)
        return dataclasses.replace(probe, is_shared=True, is_weighed=True)

    @property
    def parameters(self) -> tuple[int, ...]:
        return tuple(i for i in self.perturbed if i != _ANCHORS)

    @property
    def goal(self) -> Goal:
        moves_limits = _ANCHORS in self.perturbed
        directions = range(moves_limits + (1 if self.is_shared else self.count))
        derivatives = itertools.chain.from_iterable(
            itertools.combinations_with_replacement(directions, k + 1) for k in range(self.order)
        )
        return Goal(self.layout, tuple(derivatives), moves_limits, not self.is_shared)

    def effects(self, problem: Setup, segment: Span, unit: Float[Array, " d"]) -> list[Array]:
        """About how much each parameter changes a segment's samples, in the `unit` of each."""
        leaves, rebuild = split(problem, self.parameters)
        random, eps = np.random.default_rng(0), float(jnp.finfo(self.layout.dtype).eps)
        nodes = random.uniform(0.01, 0.99, len(panels.NODES) // 3)
        nodes = np.add.outer(eps**_TWIN_DIGITS * np.arange(3), nodes).astype(self.layout.dtype)
        _, pull = jax.vjp(
            lambda some: self.integrand.sample(rebuild(some), segment, jnp.asarray(nodes.ravel())),
            leaves,
        )
        signs = random.normal(size=(nodes.shape[1], self.layout.size)).astype(self.layout.dtype)
        weights = signs * jnp.where(unit > 0, 1 / unit, 0)[None]
        (effects,) = pull(jnp.concatenate([weights, 0 * weights, 0 * weights]))
        (noises,) = pull(jnp.concatenate([weights, -2 * weights, weights]))

        def size(effect: Array, noise: Array) -> Array:
            effect, noise = (jnp.abs(x).astype(self.layout.dtype) for x in (effect, noise))
            total = effect + noise / (_SHARED_NOISE * eps)
            return jnp.where(jnp.isfinite(total), total, 0)

        return list(map(size, effects, noises))

    def sample(
        self, effects: list[Array], problem: Setup, segment: Span, s: Float[Array, " m"]
    ) -> Float[Array, "m e"]:
        """Samples of the integrand, beside those of each derivative in `goal`."""
        leaves, rebuild = split(problem, self.perturbed)
        return taylor.derivatives(
            lambda some: self.integrand.sample(rebuild(some), segment, s),
            leaves,
            self._directions(problem, effects),
            self.goal.derivatives,
        )

    def displacement(self, problem: Setup, segment: Span) -> Float[Array, " k"]:
        """Zeros, whose tangents say how far this segment's problem moves along each direction."""
        leaves, _ = split(problem, self.perturbed)
        total = jnp.zeros(self.goal.num_directions, self.layout.dtype)
        for i, x, directions in zip(
            self.perturbed, leaves, self._directions(lax.stop_gradient(problem), []), strict=True
        ):
            counts = directions != 0
            if i == _ANCHORS:
                counts &= jnp.arange(len(x)) == segment.arm
            dtype = jnp.promote_types(x.dtype, total.dtype)
            moved = (x - lax.stop_gradient(x)).astype(dtype)
            shares = moved * jnp.where(counts, 1 / directions.astype(dtype), 0)
            total += shares.real.reshape(len(total), x.size).sum(1).astype(total.dtype)
        return total

    def _directions(self, problem: Setup, effects: list[Array]) -> list[Array]:
        """For each perturbed leaf, its part of every direction."""
        leaves, _ = split(problem, self.parameters)
        random = np.random.default_rng(0)
        moves_limits, count = self.goal.moves_limits, self.goal.num_directions

        def placed(rows: Array, first: int) -> Array:
            return jnp.pad(rows, [(first, count - first - len(rows))] + [(0, 0)] * (rows.ndim - 1))

        def generic(x: Array) -> Array:
            parts = [unit * random.uniform(0.5, 1.5, x.shape) for unit in _units(x.dtype)]
            return jnp.asarray(sum(parts), x.dtype)

        reach = problem.arms.reach
        directions = [placed((generic(reach) * reach)[None], 0)] if moves_limits else []
        first = int(moves_limits)
        for i, x in enumerate(leaves):
            # Any length would do. This one keeps the slopes in a large parameter from underflow.
            length = jnp.clip(jnp.nan_to_num(jnp.abs(x), posinf=1), 1)
            if self.is_weighed:
                length = jnp.where(effects[i] > 0, 1 / effects[i], length)
            if self.is_shared:
                length = jnp.minimum(length, jnp.finfo(x.dtype).max / 4)
                directions.append(placed((generic(x) * length.astype(x.dtype))[None], first))
                continue
            basis = np.concatenate([unit * np.eye(x.size) for unit in _units(x.dtype)])
            basis = jnp.asarray(basis.reshape(len(basis), *x.shape), x.dtype)
            directions.append(placed(basis * length[None], first))
            first += len(basis)
        return directions


def _units(dtype: np.dtype) -> tuple[complex, ...]:
    return (1, 1j) if jnp.issubdtype(dtype, jnp.complexfloating) else (1,)
