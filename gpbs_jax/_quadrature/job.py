"""The integral and its derivatives, for a whole ensemble.

No mesh is stored. A derivative marches again, and adds up the derivatives of the segments it
accepts. That march also integrates the derivatives of a `Probe`, so the mesh suits them even where
the integrand itself is trivial, as x^k is at k = 0.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import select
from .._backend.jaxprs import equations
from .._backend.lanes import run_lanes
from .._backend.members import Members
from .._flatten import Layout
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._status import Status
from . import panel as panels
from . import tail as tails
from . import taylor
from .arms import Integrand, Setup, Span
from .goal import Goal
from .march import Report, Step, Walk, Walking
from .probe import Probe, split
from .trial import Sampler

Term = Callable[[Any, Span, Step], PyTree]


# A step is mostly dispatch until it has this many lanes times components; more leave the cache.
_NUMBERS_IN_FLIGHT = 64


class _Progress(NamedTuple):
    state: Walking
    total: PyTree


@dataclasses.dataclass(frozen=True)
class _Loop:
    """Marches on `inputs[0]`, and sums `term(inputs, segment, step)` over the final mesh."""

    sample: Callable[[Any], Sampler]
    """What to integrate, given the inputs."""
    method: Method
    goal: Goal
    term: Term = lambda inputs, segment, step: ()

    def _march(self, inputs: Any) -> Walk:
        return Walk(self.sample(inputs), self.method, self.goal)

    def start(self, inputs: Any, /) -> _Progress:
        state = self._march(inputs).start(lax.stop_gradient(inputs[0]))
        step = Step(
            state.is_running, state.ceiling.astype(jnp.int32), state.ceiling, state.is_running
        )
        shapes = jax.eval_shape(lambda: self.term(inputs, state.segment, step))
        return _Progress(state, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))

    def step(self, inputs: Any, progress: _Progress, /) -> _Progress:
        state, step = self._march(inputs).advance(lax.stop_gradient(inputs[0]), progress.state)

        def add(total: Array, term: Array) -> Array:
            return jnp.where(step.starts_over, 0, total + jnp.where(step.was_added, term, 0))

        term = self.term(inputs, progress.state.segment, step)
        stepped = _Progress(state, jax.tree.map(add, progress.total, term))
        return select(progress.state.is_running, stepped, progress)

    def is_running(self, progress: _Progress, /) -> Bool[Array, ""]:
        return progress.state.is_running

    def summary(self, inputs: Any, progress: _Progress, /) -> tuple[Array, Report, PyTree]:
        state = progress.state
        status = jnp.where(state.is_running, jnp.int32(Status.MAX_STEPS), state.summary.status)
        return state.sums.value, state.summary._replace(status=status), progress.total

    def run(self, members: Members[Any]) -> tuple[Array, Report, PyTree]:
        lanes = _NUMBERS_IN_FLIGHT // self.goal.size
        return run_lanes(self, members, members.width(lanes))[1]


@dataclasses.dataclass(frozen=True)
class Quadrature:
    """A `DifferentiableJob` whose inputs are a `Setup`."""

    integrand: Integrand
    method: Method
    layout: Layout
    order: int = 0
    """Of the highest derivative that is being taken."""
    perturbed: tuple[int, ...] = ()
    """The leaves of the problem that they are taken in."""

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.integrand,)

    def for_derivative(self, perturbed: tuple[int, ...], /) -> "Quadrature":
        leaves = tuple(sorted({*self.perturbed, *perturbed}))
        return dataclasses.replace(self, order=self.order + 1, perturbed=leaves)

    def result_shapes(self, problem: Setup, /) -> tuple[Any, Report]:
        vector = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        return vector, Report(vector, count, count, count, count)  # pyright: ignore

    def run(self, members: Members[Setup], /) -> tuple[Float[Array, "members d"], Report]:
        loop = _Loop(lambda _: self.integrand.sample, self.method, Goal(self.layout))
        value, summary, _ = loop.run(dataclasses.replace(members, tree=(members.tree,)))
        is_known = jnp.isfinite(summary.std)
        std = jnp.where(is_known, summary.std, jnp.nan)
        return jnp.where(is_known, value, jnp.nan), summary._replace(std=std)

    def forward(self, members: Members[Any], /) -> Array:
        probe = self._probe(members)

        def term(inputs: Any, segment: Span, step: Step) -> Array:
            return self._term(probe, inputs[0], segment, step)

        total, is_sound = self._replay(members, probe, term)
        return total * jnp.where(is_sound, 1, jnp.nan).astype(total.dtype)[:, None]

    def backward(
        self,
        members: Members[Any],
        wanted: tuple[int, ...],
        cotangent: Float[Array, "members d"],
        /,
    ) -> list[Array]:
        probe = self._probe(members)

        def term(inputs: Any, segment: Span, step: Step) -> list[Array]:
            leaves, rebuild = split(inputs[0], wanted)
            _, pull = jax.vjp(lambda some: self._term(probe, rebuild(some), segment, step), leaves)
            # Terms may cancel, so they are summed in at least the precision of the integral.
            return [
                x.astype(jnp.promote_types(x.dtype, self.layout.dtype)) for x in pull(inputs[2])[0]
            ]

        totals, is_sound = self._replay(_extend(members, cotangent), probe, term)
        # A failed member spoils a gradient only if the loss uses it.
        spoiled = jnp.where(jnp.any(cotangent != 0, axis=1), jnp.nan, 0)

        def finish(leaf: int, total: Array) -> Array:
            per_member = (slice(None), *[None] * (total.ndim - 1))
            blank = spoiled.astype(total.dtype)[per_member]
            total = jnp.where(is_sound[per_member], total, jnp.where(blank == 0, 0, total * blank))
            total = total if members.varies[leaf] else total.sum(0)
            return total.astype(jax.tree.leaves(members.tree)[leaf].dtype)

        return list(map(finish, wanted, totals))

    def _probe(self, members: Members[Any]) -> Probe | None:
        """An integrand with only a reverse rule has none, and keeps the mesh of its values."""
        names = {equation.primitive.name for equation in equations(self.integrand.jaxpr)}
        if "custom_vjp_call" in names:
            return None
        like = jax.tree.map(
            lambda x, varies: jax.ShapeDtypeStruct(x.shape[varies:], x.dtype),
            members.tree[0],
            members.flags[0],
        )
        return Probe.of(self.integrand, self.layout, self.perturbed, self.order, like)

    def _replay(
        self, members: Members[Any], probe: Probe | None, term: Term
    ) -> tuple[PyTree, Bool[Array, " members"]]:
        """Sum a term over a mesh fit for derivatives, and say for which members that worked."""
        loop = _Loop(lambda _: self.integrand.sample, PowerSeriesGP(), Goal(self.layout), term)
        if probe is not None:
            members = _extend(members, _weigh(probe, loop, members) if probe.is_weighed else [])
            loop = dataclasses.replace(
                loop,
                sample=lambda inputs: functools.partial(probe.sample, inputs[-1]),
                goal=probe.goal,
            )
        _, summary, total = loop.run(members)
        return total, _is_usable(members.tree[1]) & _is_usable(summary)

    def _term(
        self, probe: Probe | None, problem: Setup, segment: Span, step: Step
    ) -> Float[Array, " d"]:
        """What one segment adds. The anchor, where a derivative may be NaN, is not sampled."""
        nodes = jnp.asarray(panels.NODES, self.layout.dtype)
        nodes = jnp.where(segment.is_anchored & (nodes == 0), nodes[panels.NEAR], nodes)
        values = self.integrand.sample(problem, segment, nodes)
        mean, blocks = panels.integrals(values, segment.is_anchored)
        term = mean + tails.evaluate(blocks, step.tail_model[: self.layout.size])
        if probe is None or probe.is_shared:
            return term
        moved = probe.displacement(problem, segment)
        return term + taylor.polynomial(step.tail_correction, moved, probe.goal.derivatives)


def _is_usable(summary: Report) -> Bool[Array, "*members"]:
    """Whether the march succeeded, or fell short only by rounding."""
    is_close = (summary.status == Status.PRECISION) & jnp.all(jnp.isfinite(summary.std), axis=-1)
    return (summary.status == Status.SUCCESS) | is_close


def _weigh(probe: Probe, loop: _Loop, members: Members[Any]) -> list[Array]:
    """Each parameter's effect on the integrand, summed over the mesh of its values."""

    def term(inputs: Any, segment: Span, _: Step) -> list[Array]:
        problem, summary = inputs[:2]
        # The tolerance is the one size that each component is sure to have in its own unit.
        unit = jnp.fmax(problem.atol, summary.std) / jnp.finfo(probe.layout.dtype).eps
        return probe.effects(problem, segment, unit)

    return dataclasses.replace(loop, term=term).run(lax.stop_gradient(members))[2]


def _extend(members: Members[Any], more: PyTree) -> Members[Any]:
    """Add an input that differs between members."""
    varies = (*members.varies, *(True for _ in jax.tree.leaves(more)))
    return dataclasses.replace(members, tree=(*members.tree, more), varies=varies)
