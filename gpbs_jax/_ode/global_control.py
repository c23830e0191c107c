"""Global error control: solve, read the error bars, tighten the segments' tolerance, and repeat.

The user's `rtol` and `atol` then bound the accumulated error. Each solve gives its segments that
tolerance times a *factor*. The *excess* of a result is its worst 2 std / (atol + rtol |y|), and the
search ends once the excess is at most 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._backend.primitive import vary_together
from .._flatten import Layout
from .._schemes.system import Scalar
from .._status import Status
from .results import Inputs, Outcome

# An answer is good if _DEVIATIONS * std is within the tolerance.
_DEVIATIONS = 2
# Each further solve aims at an excess of _TARGET_EXCESS, since the error follows the tolerance only
# roughly.
_TARGET_EXCESS = 0.3
# The first factor is up to _FIRST_FACTOR, since the errors of segments are mostly far below their
# tolerance. But it does not loosen that tolerance beyond _LOOSEST * |y0|.
_FIRST_FACTOR = 16.0
_LOOSEST = 1e-3
# Every solve has level_rtol = _LEVEL_FACTOR * rtol, so that the members of a batch take the same
# number of levels, whatever their own factors.
_LEVEL_FACTOR = 1e-3
# An error as large as the solution says only that the factor must fall by _BLIND_FACTOR at least.
_BLIND_FACTOR = 1e-4
# In choosing the best of several failures, all errors above _LOST_FRACTION * |y| are equally bad.
_LOST_FRACTION = 0.1
# The search gives up after _MAX_SOLVES solves. Chosen by trial.
_MAX_SOLVES = 8
# A differentiated solve has another mesh, so it is run once more, with _DERIVATIVE_FACTOR times the
# factor that succeeded.
_DERIVATIVE_FACTOR = 0.25


class _Search(NamedTuple):
    best: Outcome
    best_factor: Scalar
    best_score: Scalar
    """The sum of the logarithms of the best outcome's errors, so that a few lost outputs count for
    little."""
    next_factor: Scalar
    num_solves: Int[Array, ""]
    goes_on: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class GlobalControl:
    """Calling it solves under global control."""

    run: Callable[[Inputs], Outcome]
    """One solve, with error bars."""
    state: Layout
    saved: Layout | None
    """The layout of the outputs, if `save` replaces the state there."""

    def __call__(self, inputs: Inputs) -> Outcome:
        return _controlled(vary_together(inputs), control=self)

    def search(self, inputs: Inputs) -> _Search:
        def solve_again(old: _Search) -> _Search:
            # Under vmap this also runs for members that have finished. With no budget they rest.
            budget = jnp.where(old.goes_on, inputs.controls.max_steps, 0)
            controls = inputs.controls._replace(max_steps=budget)
            outcome = self.solve(inputs._replace(controls=controls), old.next_factor)
            return self._after(inputs, old, outcome)

        one = jnp.ones((), self.state.dtype)
        shapes = jax.eval_shape(self.solve, inputs, one)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        relative = inputs.controls.rtol + jnp.max(inputs.controls.atol) / jnp.max(
            jnp.abs(inputs.y0)
        )
        factor = jnp.fmax(jnp.minimum(_LOOSEST / relative, _FIRST_FACTOR), 1)
        first = _Search(blank, one, one, factor, jnp.int32(0), jnp.bool_(True))
        return lax.while_loop(lambda x: x.goes_on, solve_again, vary_together((first, inputs))[0])

    def solve(self, inputs: Inputs, factor: Scalar) -> Outcome:
        controls = inputs.controls
        scaled = controls._replace(rtol=factor * controls.rtol, atol=factor * controls.atol)
        return self.run(inputs._replace(controls=scaled, level_rtol=_LEVEL_FACTOR * controls.rtol))

    def judged(self, inputs: Inputs, outcome: Outcome, cause: Int[Array, ""]) -> Outcome:
        """The outcome, marked as a failure if it succeeded with too great an error.

        The status is then the `cause`, or `PRECISION` if that is no failure.
        """
        is_wrong = (outcome.status == Status.SUCCESS) & jnp.any(self._excess(inputs, outcome) > 1)
        cause = jnp.where(cause == Status.SUCCESS, jnp.int32(Status.PRECISION), cause)
        return outcome._replace(status=jnp.where(is_wrong, cause, outcome.status))

    def _excess(self, inputs: Inputs, outcome: Outcome) -> Float[Array, " rows"]:
        """The excess at each output and crossing, or zero at one that was not reached."""
        assert outcome.std is not None and outcome.crossing_std is not None
        rtol, atol = inputs.controls.rtol, inputs.controls.atol[None]

        def worst(layout: Layout, atol: Array, ys: Array, std: Array) -> Array:
            ys, std = map(layout.moduli, lax.stop_gradient((ys, std)))
            excess = _DEVIATIONS * std / lax.stop_gradient(atol + rtol * ys)
            return jnp.max(jnp.where(excess > 0, excess, 0), axis=1)

        layout = self.saved or self.state
        outputs = worst(layout, self._output_atol(inputs)[None], outcome.ys, outcome.std)
        if not outcome.events:
            return outputs
        # A component that is zero at an event could meet no purely relative tolerance there.
        std = jnp.where(atol > 0, outcome.crossing_std, 0)
        ys = jnp.concatenate([record.ys for record in outcome.events])
        return jnp.concatenate([outputs, worst(self.state, atol, ys, std)])

    def _output_atol(self, inputs: Inputs) -> Float[Array, " #d"]:
        atol = inputs.controls.atol
        return atol if self.saved is None else jnp.min(atol, keepdims=True)

    def _after(self, inputs: Inputs, old: _Search, outcome: Outcome) -> _Search:
        """The search after one more solve."""
        excess, has_ended = self._excess(inputs, outcome), outcome.status == Status.SUCCESS
        info, worst = jnp.finfo(excess.dtype), jnp.max(excess)
        # The tolerance of each component, over its greatest size.
        start = [inputs.y0[None]] if self.saved is None else []
        size = jnp.nanmax(jnp.abs(jnp.concatenate([outcome.ys, *start])), axis=0)
        relative = inputs.controls.rtol + jnp.where(size > 0, self._output_atol(inputs) / size, 0)

        ceiling = jnp.clip(_LOST_FRACTION / jnp.min(relative), 1, info.max)
        score = jnp.sum(jnp.log(jnp.clip(excess, info.eps, ceiling)))
        is_best = (old.num_solves == 0) | has_ended & ((worst <= 1) | (score <= old.best_score))
        best, best_factor, best_score = select(
            is_best, (outcome, old.next_factor, score), (old.best, old.best_factor, old.best_score)
        )

        # Below this factor, every segment is already as accurate as rounding allows.
        least = info.eps / jnp.max(jnp.where(relative < 1 / info.eps, relative, info.eps))
        is_lost = ~(worst * jnp.min(relative) < 1)
        change = jnp.where(worst < jnp.inf, _TARGET_EXCESS / worst, 1)
        factor = old.next_factor * jnp.where(is_lost, jnp.minimum(change, _BLIND_FACTOR), change)
        num_solves = old.num_solves + 1
        goes_on = has_ended & (worst > 1) & (old.next_factor > least) & (num_solves < _MAX_SOLVES)

        best = best._replace(
            status=jnp.where(
                goes_on, best.status, self.judged(inputs, best, outcome.status).status
            ),
            stats=jax.tree.map(jnp.add, old.best.stats, outcome.stats),
        )
        factor = jnp.maximum(factor, least / 2)
        return _Search(best, best_factor, best_score, factor, num_solves, goes_on)


@eqx.filter_custom_jvp
def _controlled(inputs: Inputs, *, control: GlobalControl) -> Outcome:
    return control.search(inputs).best


@_controlled.def_jvp
def _controlled_jvp(primals: Any, tangents: Any, *, control: GlobalControl) -> Any:
    """The search is not differentiated. It only finds the factor for one more solve, which is."""
    found = control.search(lax.stop_gradient(primals[0]))
    has_succeeded = found.best.status == Status.SUCCESS
    factor = found.best_factor * jnp.where(has_succeeded, _DERIVATIVE_FACTOR, 1)

    def solve(inputs: Inputs) -> Outcome:
        outcome = control.judged(inputs, control.solve(inputs, factor), found.best.status)
        return outcome._replace(stats=jax.tree.map(jnp.add, found.best.stats, outcome.stats))

    return eqx.filter_jvp(solve, primals, tangents)
