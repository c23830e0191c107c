"""The integral and its derivatives, for a whole ensemble.

No mesh is stored. A derivative marches again, and adds up the derivatives of the segments it
accepts. That march also integrates the integrand's derivative in one fixed direction, so the mesh
suits the derivative even where the integrand itself is trivial, as x^k is at k = 0.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._ensemble.lanes import run_lanes
from .._ensemble.members import Members
from .._flatten import Layout
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._status import Status
from .._tracing.jaxprs import equations
from . import panel as panels
from . import tail as tails
from .arms import Integrand, Problem, Segment
from .march import March, State, Summary

Term = Callable[[Any, Segment, Int[Array, " d"]], PyTree]


# A step is mostly dispatch until it has this many lanes times components; more leave the cache.
_NUMBERS_IN_FLIGHT = 64


class _Progress(NamedTuple):
    state: State
    total: PyTree


@dataclasses.dataclass(frozen=True)
class _Machine:
    """Marches on `inputs[0]`, and sums `term(inputs, segment, tail_model)` over the final mesh."""

    march: March
    term: Term = lambda inputs, segment, tail_model: ()

    def start(self, inputs: Any, /) -> _Progress:
        state = self.march.start(lax.stop_gradient(inputs[0]))
        model = jnp.zeros(len(state.ceiling), jnp.int32)
        shapes = jax.eval_shape(lambda: self.term(inputs, state.segment, model))
        return _Progress(state, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))

    def step(self, inputs: Any, progress: _Progress, /) -> _Progress:
        state, step = self.march.advance(lax.stop_gradient(inputs[0]), progress.state)

        def add(total: Array, term: Array) -> Array:
            return jnp.where(step.starts_over, 0, total + jnp.where(step.was_added, term, 0))

        term = self.term(inputs, progress.state.segment, step.tail_model)
        return _Progress(state, jax.tree.map(add, progress.total, term))

    def is_running(self, progress: _Progress, /) -> Bool[Array, ""]:
        return progress.state.is_running

    def deliver(self, inputs: Any, progress: _Progress, /) -> tuple[_Progress, Array, Array]:
        """There is no output before the end."""
        return progress, jnp.int32(0), progress.state.ceiling[:0]

    def summary(self, inputs: Any, progress: _Progress, /) -> tuple[Array, Summary, PyTree]:
        state = progress.state
        status = jnp.where(state.is_running, jnp.int32(Status.MAX_STEPS), state.summary.status)
        return state.sums.value, state.summary._replace(status=status), progress.total

    def run(self, members: Members[Any]) -> tuple[Array, Summary, PyTree]:
        lanes = _NUMBERS_IN_FLIGHT // (self.march.copies * self.march.layout.size)
        return run_lanes(self, members, members.width(lanes))[1]


@dataclasses.dataclass(frozen=True)
class Quadrature:
    """A `DifferentiableSweep` whose inputs are a `Problem`."""

    integrand: Integrand
    method: Method
    layout: Layout

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.integrand,)

    def refined(self, perturbed: tuple[int, ...], /) -> "Quadrature":
        return self

    def result_shapes(self, problem: Problem, /) -> tuple[Any, Summary]:
        vector = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        return vector, Summary(vector, count, count, count, count)  # pyright: ignore

    def run(self, members: Members[Problem], /) -> tuple[Float[Array, "members d"], Summary]:
        machine = _Machine(March(self.integrand.sample, self.method, self.layout))
        value, summary, _ = machine.run(dataclasses.replace(members, tree=(members.tree,)))
        is_known = jnp.isfinite(summary.std)
        std = jnp.where(is_known, summary.std, jnp.nan)
        return jnp.where(is_known, value, jnp.nan), summary._replace(std=std)

    def forward(self, members: Members[Any], perturbed: tuple[int, ...], /) -> Array:
        def term(inputs: Any, segment: Segment, tail_model: Int[Array, " d"]) -> Array:
            return self._term(inputs[0], segment, tail_model)

        total, is_sound = self._replay(members, perturbed, term)
        return total * jnp.where(is_sound, 1, jnp.nan).astype(total.dtype)[:, None]

    def backward(
        self,
        members: Members[Any],
        perturbed: tuple[int, ...],
        wanted: tuple[int, ...],
        cotangent: Float[Array, "members d"],
        /,
    ) -> list[Array]:
        def term(inputs: Any, segment: Segment, tail_model: Int[Array, " d"]) -> list[Array]:
            leaves, rebuild = _split(inputs[0], wanted)
            _, pull = jax.vjp(lambda some: self._term(rebuild(some), segment, tail_model), leaves)
            return pull(inputs[2])[0]

        extended = dataclasses.replace(
            members, tree=(*members.tree, cotangent), varies=(*members.varies, True)
        )
        totals, is_sound = self._replay(extended, perturbed, term)
        # A failed member spoils a gradient only if the loss uses it.
        spoiled = jnp.where(jnp.any(cotangent != 0, axis=1), jnp.nan, 0)

        def finish(leaf: int, total: Array) -> Array:
            per_member = (slice(None), *[None] * (total.ndim - 1))
            blank = spoiled.astype(total.dtype)[per_member]
            total = jnp.where(is_sound[per_member], total, jnp.where(blank == 0, 0, total * blank))
            return total if members.varies[leaf] else total.sum(0)

        return list(map(finish, wanted, totals))

    def _replay(
        self, members: Members[Any], perturbed: tuple[int, ...], term: Term
    ) -> tuple[PyTree, Bool[Array, " members"]]:
        """Sum a term over a mesh fit for derivatives, and say for which members that worked."""
        # An integrand with only a reverse rule cannot be probed, and keeps the mesh of its values.
        names = {equation.primitive.name for equation in equations(self.integrand.jaxpr)}
        if "custom_vjp_call" in names:
            march = March(self.integrand.sample, PowerSeriesGP(), self.layout)
        else:
            march = March(
                functools.partial(self._probe, perturbed), PowerSeriesGP(), self.layout, 2
            )
        _, summary, total = _Machine(march, term).run(members)
        return total, _is_usable(members.tree[1]) & _is_usable(summary)

    def _probe(
        self, perturbed: tuple[int, ...], problem: Problem, segment: Segment, s: Float[Array, " m"]
    ) -> Float[Array, "m e"]:
        """Samples of the integrand beside those of its derivative in a fixed, generic direction."""
        leaves, rebuild = _split(problem, perturbed)
        random = np.random.default_rng(0)
        direction = [jnp.asarray(random.uniform(0.5, 1.5, x.shape), x.dtype) for x in leaves]
        samples, slopes = jax.jvp(
            lambda some: self.integrand.sample(rebuild(some), segment, s), (leaves,), (direction,)
        )
        return jnp.concatenate([samples, slopes], axis=1)

    def _term(
        self, problem: Problem, segment: Segment, tail_model: Int[Array, " e"]
    ) -> Float[Array, " d"]:
        """What one segment adds. The anchor, where a derivative may be NaN, is not sampled."""
        nodes = jnp.asarray(panels.NODES, self.layout.dtype)
        nodes = jnp.where(segment.is_anchored & (nodes == 0), nodes[panels.NEAR], nodes)
        values = self.integrand.sample(problem, segment, nodes)
        mean, blocks = panels.integrals(values, segment.is_anchored)
        return mean + tails.evaluate(blocks, tail_model[: self.layout.size])


def _is_usable(summary: Summary) -> Bool[Array, "*members"]:
    """Whether the march succeeded, or fell short only by rounding."""
    is_close = (summary.status == Status.PRECISION) & jnp.all(jnp.isfinite(summary.std), axis=-1)
    return (summary.status == Status.SUCCESS) | is_close


def _split(
    problem: Problem, indices: tuple[int, ...]
) -> tuple[list[Array], Callable[[list[Array]], Problem]]:
    """Some leaves, and a function that puts others in their place."""
    leaves, treedef = jax.tree.flatten(problem)

    def rebuild(some: list[Array]) -> Problem:
        new = dict(zip(indices, some, strict=True))
        return treedef.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves))

    return [leaves[i] for i in indices], rebuild
