"""Global error control: solve, read the error bars, tighten the segments' tolerance, and repeat."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._backend.primitive import vary_together
from .._flatten import Layout
from .._status import Status
from .plan import Inputs, Outcome, Plan

# An answer is good if this many deviations are within the tolerance.
_DEVIATIONS = 2
# Each further solve aims at this share of that, since the error follows the tolerance only roughly.
_AIM = 0.3
# The first solve gives its segments up to this many times the tolerance, since their errors are
# mostly far below theirs; but not more than this share of the state.
_FIRST_SHARE, _LOOSEST = 16.0, 1e-3
# Every solve takes the levels of this share of it, so that the members of a batch agree on them.
_LEVEL_SHARE = 1e-3
# An error as large as the solution says only that the tolerance must fall by this at least.
_BLIND_SHARE = 1e-4
# Errors above this share of the solution are all equally bad.
_LOST_SHARE = 0.1
_MOST_SOLVES = 8
# Under differentiation the mesh is another, so the solve is repeated at this share of the last.
_DERIVATIVE_SHARE = 0.25


class _Round(NamedTuple):
    best: Outcome
    best_share: Float[Array, ""]
    best_miss: Float[Array, ""]
    """The sum of the logarithms of its errors, in which a few that are lost count for little."""
    share: Float[Array, ""]
    """Of the tolerance, for the segments of the next solve."""
    solves: Int[Array, ""]
    goes_on: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class GlobalControl:
    plan: Plan
    """With error bars."""
    layout: Layout

    def run(self, inputs: Inputs) -> Outcome:
        return _controlled(vary_together(inputs), control=self)

    def search(self, inputs: Inputs) -> _Round:
        def solve_again(last: _Round) -> _Round:
            # Under vmap this also runs for members that have finished. No budget means no work.
            budget = jnp.where(last.goes_on, inputs.controls.max_steps, 0)
            controls = inputs.controls._replace(max_steps=budget)
            outcome = self.solve(inputs._replace(controls=controls), last.share)
            return self._review(inputs, last, outcome)

        one = jnp.ones((), self.layout.dtype)
        shapes = jax.eval_shape(self.solve, inputs, one)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        rtol, atol, size = inputs.controls.rtol, inputs.controls.atol, jnp.max(jnp.abs(inputs.y0))
        share = jnp.fmax(jnp.minimum(_LOOSEST / (rtol + jnp.max(atol) / size), _FIRST_SHARE), 1)
        first = _Round(blank, one, one, share, jnp.int32(0), jnp.bool_(True))
        return lax.while_loop(lambda x: x.goes_on, solve_again, vary_together((first, inputs))[0])

    def solve(self, inputs: Inputs, share: Float[Array, ""]) -> Outcome:
        controls = inputs.controls
        tightened = controls._replace(rtol=share * controls.rtol, atol=share * controls.atol)
        return self.plan.run(
            inputs._replace(controls=tightened, level_rtol=_LEVEL_SHARE * controls.rtol)
        )

    def judged(self, inputs: Inputs, outcome: Outcome, cause: Int[Array, ""]) -> Outcome:
        """The outcome, failed for this cause if it succeeded with too great an error."""
        is_wrong = (outcome.status == Status.SUCCESS) & jnp.any(self._excess(inputs, outcome) > 1)
        cause = jnp.where(cause == Status.SUCCESS, jnp.int32(Status.PRECISION), cause)
        return outcome._replace(status=jnp.where(is_wrong, cause, outcome.status))

    def _excess(self, inputs: Inputs, outcome: Outcome) -> Float[Array, " rows"]:
        """The worst error at each output and crossing, in tolerances; zero where there is none."""
        assert outcome.std is not None and outcome.crossing_std is not None
        rtol, atol = inputs.controls.rtol, inputs.controls.atol[None]

        def worst(layout: Layout, atol: Array, ys: Array, std: Array) -> Array:
            ys, std = map(layout.moduli, lax.stop_gradient((ys, std)))
            excess = _DEVIATIONS * std / lax.stop_gradient(atol + rtol * ys)
            return jnp.max(jnp.where(excess > 0, excess, 0), axis=1)

        layout = self.layout if self.plan.saving is None else self.plan.saving.layout
        outputs = worst(layout, self._output_atol(inputs)[None], outcome.ys, outcome.std)
        if not outcome.events:
            return outputs
        # A state that crosses zero at an event could meet no purely relative tolerance there.
        std = jnp.where(atol > 0, outcome.crossing_std, 0)
        ys = jnp.concatenate([record.ys for record in outcome.events])
        return jnp.concatenate([outputs, worst(self.layout, atol, ys, std)])

    def _output_atol(self, inputs: Inputs) -> Float[Array, " #d"]:
        atol = inputs.controls.atol
        return atol if self.plan.saving is None else jnp.min(atol, keepdims=True)

    def _review(self, inputs: Inputs, last: _Round, outcome: Outcome) -> _Round:
        excess, controls = self._excess(inputs, outcome), inputs.controls
        info, has_ended = jnp.finfo(excess.dtype), outcome.status == Status.SUCCESS
        start = [inputs.y0[None]] if self.plan.saving is None else []
        size = jnp.nanmax(jnp.abs(jnp.concatenate([outcome.ys, *start])), axis=0)
        relative = controls.rtol + jnp.where(size > 0, self._output_atol(inputs) / size, 0)

        ceiling = jnp.clip(_LOST_SHARE / jnp.min(relative), 1, info.max)
        worst, miss = jnp.max(excess), jnp.sum(jnp.log(jnp.clip(excess, info.eps, ceiling)))
        is_best = (last.solves == 0) | has_ended & ((worst <= 1) | (miss <= last.best_miss))
        best, best_share, best_miss = select(is_best, (outcome, last.share, miss), last[:3])

        # Below this share every segment is already as accurate as rounding allows.
        least = info.eps / jnp.max(jnp.where(relative < 1 / info.eps, relative, info.eps))
        is_lost = ~(worst * jnp.min(relative) < 1)
        factor = jnp.where(worst < jnp.inf, _AIM / worst, 1)
        share = last.share * jnp.where(is_lost, jnp.minimum(factor, _BLIND_SHARE), factor)
        goes_on = has_ended & (worst > 1) & (last.share > least) & (last.solves + 1 < _MOST_SOLVES)

        judged = self.judged(inputs, best, outcome.status)
        best = best._replace(
            status=jnp.where(goes_on, best.status, judged.status),
            stats=jax.tree.map(jnp.add, last.best.stats, outcome.stats),
        )
        share = jnp.maximum(share, least / 2)
        return _Round(best, best_share, best_miss, share, last.solves + 1, goes_on)


@eqx.filter_custom_jvp
def _controlled(inputs: Inputs, *, control: GlobalControl) -> Outcome:
    return control.search(inputs).best


@_controlled.def_jvp
def _controlled_jvp(primals: Any, tangents: Any, *, control: GlobalControl) -> Any:
    found = control.search(lax.stop_gradient(primals[0]))
    has_succeeded = found.best.status == Status.SUCCESS
    share = found.best_share * jnp.where(has_succeeded, _DERIVATIVE_SHARE, 1)

    def solve(inputs: Inputs) -> Outcome:
        outcome = control.judged(inputs, control.solve(inputs, share), found.best.status)
        return outcome._replace(stats=jax.tree.map(jnp.add, found.best.stats, outcome.stats))

    return eqx.filter_jvp(solve, primals, tangents)
