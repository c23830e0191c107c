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
from .doubt import FinerStepper

# Where one component's gap passes through zero, the reference's own error is all that is left, and
# it has grown as the other gaps have. So P is widened until it is this share of the largest of
# them. The limit keeps a chaotic component from spoiling the bars of those that it does not touch.
_REFERENCE_SHARE, _MOST_GROWTH = 0.02, 8192.0


@dataclasses.dataclass(frozen=True)
class Reference:
    """Its rows hold the posterior's mean, then its deviation."""

    system: System
    uses_paths: bool
    num_knots: int = 0

    def __call__(self, problem: Problem) -> tuple[Float[Array, "n 2*d"], Summary]:
        if not self.system.field.has_forward_derivative:
            raise TypeError(
                "Error bars need the forward-mode derivative of the field, and this field has none "
                "(it may use jax.custom_vjp or a callback). Pass error_bars=False."
            )
        settings = problem.settings._replace(max_steps=problem.settings.ample_steps)
        return bind(self, lax.stop_gradient(problem._replace(settings=settings, event_params=())))

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.system.field,)

    def result_shapes(self, problem: Problem, /) -> tuple[jax.ShapeDtypeStruct, Summary]:
        shape = problem.elapsed.shape[0], 2 * problem.y0.shape[0]
        return jax.ShapeDtypeStruct(shape, problem.y0.dtype), summary_shapes(
            self._run(problem), problem
        )

    def run(self, members: Members[Problem], /) -> tuple[Float[Array, "members n 2*d"], Summary]:
        tables, summary = march_legs(
            self._run(members.tree, members.on_cpu), legs_of(members), members.tree.num_legs
        )
        return tables.outputs, summary

    def _run(self, problem: Problem, on_cpu: bool = True) -> Run:
        system = dataclasses.replace(self.system, on_cpu=on_cpu)
        kind = March if problem.knots is None else Replay
        reading = Reading.PATHS if self.uses_paths else Reading.SIDE_STEPS
        return Run(kind(FinerStepper(system, system.linear), reading), None, self.num_knots)


def deviation(ys: Float[Array, "*n d"], posterior: Float[Array, "*n 2*d"]) -> Float[Array, "*n d"]:
    """The `std` of `ys`. It is infinite where the reference failed and NaN where `ys` is."""
    ys = lax.stop_gradient(ys)
    mean, spread = jnp.split(posterior, 2, axis=-1)
    last_digit = jnp.finfo(ys.dtype).eps / 2 * jnp.abs(ys)
    gap = jnp.abs(ys - mean)
    growth = jnp.max(jnp.where(spread > 0, gap / spread, 0), axis=-1, keepdims=True)
    spread *= jnp.clip(_REFERENCE_SHARE * growth, 1, _MOST_GROWTH)
    std = jnp.hypot(gap, jnp.hypot(spread, last_digit))
    return jnp.where(jnp.isnan(std) & ~jnp.isnan(ys), jnp.inf, std)
