"""The accumulated error of a solve.

Local errors are correlated from one segment to the next, in a way that differs between problems, so
summing their variances can be wrong by orders of magnitude. Instead a second solve, on a finer
mesh, gives a posterior N(reference, P) for the true solution. The reported deviation is the root
mean square error of the user's values under that posterior:

    std^2 = (ys - reference)^2 + diag(P)

The first term carries the correlated part with its sign, and P covers what the reference cannot
know: see `doubt`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._ensemble.members import Members
from ..._ensemble.primitive import bind
from ..._tracing.function import Function
from ..march.leg import Problem
from ..march.legs import Summary, legs_of, march_legs, summary_shapes
from ..march.loop import March, Reading
from ..march.replay import Replay
from ..march.run import Run
from ..march.system import System
from ..trajectory import Trajectory
from .doubt import TOLERANCE_SHARE, FinerStepper

# Where one component's gap passes through zero, the reference's own error is all that is left, and
# it has grown as the other gaps have. So P is widened until it is this share of the largest of
# them. The limit keeps a chaotic component from spoiling the bars of those that it does not touch.
_REFERENCE_SHARE, _MOST_GROWTH = 0.02, 8192.0
# On a mesh that suits derivatives, values are typically this much better. So must the reference be.
_DIFFERENTIATED_SHARE = 1 / 64


class Posterior(NamedTuple):
    """For the true solution at some times."""

    mean: Float[Array, "*n d"]
    spread: Float[Array, "*n d"]

    def doubt(self, ys: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """What the gap between the mean and `ys` leaves out of their error."""
        ys, (mean, spread) = lax.stop_gradient((ys, self))
        growth = jnp.where(spread > 0, jnp.abs(ys - mean) / spread, 0)
        spread *= jnp.clip(_REFERENCE_SHARE * jnp.max(growth, -1, keepdims=True), 1, _MOST_GROWTH)
        return jnp.hypot(spread, jnp.finfo(ys.dtype).eps / 2 * jnp.abs(ys))

    def deviation(self, ys: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """The `std` of `ys`. It is infinite where the reference failed and NaN where `ys` is."""
        std = jnp.hypot(lax.stop_gradient(ys - self.mean), self.doubt(ys))
        return jnp.where(jnp.isnan(std) & ~jnp.isnan(ys), jnp.inf, std)


@dataclasses.dataclass(frozen=True)
class Reference:
    """The finer solve. Its result is the mean, and then the spread and a summary.

    Its derivatives are those of a trajectory at the same tolerance. That is solved inside the
    derivative's own job, so a reverse pass that does not use the mean pays nothing for it.
    """

    trajectory: Trajectory
    num_knots: int = 0

    @classmethod
    def of(cls, system: System, uses_paths: bool, num_knots: int = 0) -> "Reference":
        if not all(function.has_forward_derivative for function in system.functions):
            raise TypeError(
                "Error bars need the forward-mode derivative of the field and of any impulse or "
                "reset, and one has none (it may use jax.custom_vjp or a callback). Pass "
                "error_bars=False."
            )
        return cls(Trajectory(system, system.linear, uses_paths), num_knots)

    def __call__(self, problem: Problem) -> tuple[Posterior, Summary]:
        settings = problem.settings._replace(max_steps=problem.settings.ample_steps)
        mean, (spread, summary) = bind(self, problem._replace(settings=settings, event_params=()))
        return Posterior(mean, spread), summary

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.trajectory.functions

    def refined(self, perturbed: tuple[int, ...], /) -> "Reference":
        return dataclasses.replace(self, trajectory=self.trajectory.refined(perturbed))

    def result_shapes(self, problem: Problem, /) -> Any:
        rows = jax.ShapeDtypeStruct((*problem.elapsed.shape, *problem.y0.shape), problem.y0.dtype)
        return rows, (rows, summary_shapes(self._run(problem), problem))

    def run(self, members: Members[Problem], /) -> tuple[Array, tuple[Array, Summary]]:
        if self.trajectory.order:
            members = _tightened(members, _DIFFERENTIATED_SHARE)
        tables, summary = march_legs(
            self._run(members.tree, members.on_cpu), legs_of(members), members.tree.num_legs
        )
        mean, spread = jnp.split(tables.outputs, 2, axis=-1)
        return mean, (spread, summary)

    def forward(self, members: Members[Any], /) -> Array:
        return self.trajectory.forward(self._solved(members))

    def backward(
        self, members: Members[Any], wanted: tuple[int, ...], bar: Array, /
    ) -> list[Array]:
        return self.trajectory.backward(self._solved(members), wanted, bar)

    def _solved(self, members: Members[Any]) -> Members[tuple[Problem, Summary]]:
        problems = _tightened(members.rearrange(lambda pair: pair[0]), TOLERANCE_SHARE)
        summary = self.trajectory.run(lax.stop_gradient(problems))[1]
        return problems.rearrange(lambda *pair: pair, problems.holding(summary, varies=True))

    def _run(self, problem: Problem, on_cpu: bool = True) -> Run:
        system = dataclasses.replace(self.trajectory.system, on_cpu=on_cpu)
        kind = March if problem.knots is None else Replay
        reading = self.trajectory.reading(Reading.PATHS)
        return Run(kind(FinerStepper(system, system.linear), reading), None, self.num_knots)


def _tightened(members: Members[Problem], share: float) -> Members[Problem]:
    finer = members.tree._replace(settings=members.tree.settings.tightened(share))
    return dataclasses.replace(members, tree=finer)
