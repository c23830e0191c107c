"""The solution of a problem, as one calculation that JAX can batch and differentiate.

Once it is differentiated, the values come from a mesh that suits the derivatives too, and the march
keeps knots. Every derivative then follows those knots.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ensemble.members import Members
from .._methods.base import Method
from .._tracing.function import Function
from .derivatives.backward import pull_back
from .derivatives.mesh import ProbedStepper
from .derivatives.steady import SteadyStepper
from .derivatives.targets import replay_legs
from .events.watcher import EventWatcher
from .march.leg import Problem
from .march.legs import Summary, legs_of, march_legs, summary_shapes
from .march.loop import March, Reading
from .march.replay import Replay
from .march.run import Run
from .march.step import Stepper
from .march.system import System

# Knots on each leg. They are held for every member until the backward pass, where a run with no
# more segments than this needs no replay.
_DERIVATIVE_KNOTS = 31

Pair = tuple[Problem, Summary]


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """Its rows are the states at the times, at the crossings, and at the knots if it is dense."""

    system: System
    method: Method
    uses_paths: bool
    watcher: EventWatcher | None = None
    dense_knots: int = 0
    """How many to keep on each leg for dense output."""
    gives_up: bool = False
    """As in `Run`."""
    order: int = 0
    """Of the derivatives that are being taken."""
    perturbed: frozenset[int] = frozenset()
    """The leaves of the problem that they are taken in."""

    @property
    def functions(self) -> tuple[Function, ...]:
        return (*self.system.functions, *(() if self.watcher is None else self.watcher.functions))

    @property
    def is_dense(self) -> bool:
        return self.dense_knots > 0

    def reading(self, of_paths: Reading) -> Reading:
        """How a march should read outputs, given how it would if it used paths."""
        if self.system.has_resets:
            return Reading.EVERY_PATH
        return of_paths if self.uses_paths else Reading.SIDE_STEPS

    def refined(self, perturbed: tuple[int, ...], /) -> "Trajectory":
        return dataclasses.replace(
            self, order=self.order + 1, perturbed=self.perturbed | set(perturbed)
        )

    def result_shapes(self, problem: Problem, /) -> tuple[jax.ShapeDtypeStruct, Summary]:
        summary = summary_shapes(self._run(problem), problem)
        rows = problem.elapsed.shape[0] + sum(
            () if self.watcher is None else self.watcher.capacities
        )
        rows += self.is_dense * problem.num_legs * (self.dense_knots + 1)
        return jax.ShapeDtypeStruct((rows, *problem.y0.shape), problem.y0.dtype), summary

    def run(self, members: Members[Problem], /) -> tuple[Float[Array, "members rows d"], Summary]:
        tables, summary = march_legs(
            self._run(members.tree, members.on_cpu), legs_of(members), members.tree.num_legs
        )
        parts = [tables.outputs] + ([] if self.watcher is None else [tables.crossings])
        if self.is_dense and summary.knots is not None:
            states = jnp.moveaxis(summary.knots.columns.y, 0, -1)
            parts.append(states.reshape(members.size, -1, states.shape[-1]))
        return jnp.concatenate(parts, axis=1), summary

    def forward(self, members: Members[Pair], /) -> Array:
        problem = members.tree[0]
        run = Run(self._replay(problem, members.on_cpu))
        ys = march_legs(run, replay_legs(members, self.is_dense), problem.num_legs)[0].outputs
        # The product makes the derivative of a missing output NaN as well.
        return ys * jnp.where(jnp.isnan(ys), jnp.nan, 1).astype(ys.dtype)

    def backward(
        self,
        members: Members[Pair],
        wanted: tuple[int, ...],
        cotangent: Float[Array, "members rows d"],
        /,
    ) -> list[Array]:
        replay = self._replay(members.tree[0], members.on_cpu)
        return pull_back(replay, members, wanted, cotangent, self.is_dense)

    def _stepper(self, problem: Problem, on_cpu: bool) -> Stepper:
        rule = self.system.rule.differentiated(self.order)
        system = dataclasses.replace(self.system, rule=rule, on_cpu=on_cpu)
        if not self.order:
            return Stepper(system, self.method)
        if not system.field.has_forward_derivative:
            return Stepper(system, system.linear)

        # The tangent of a narrower parameter would be rounded, and look like error.
        eps, numbers = jnp.finfo(system.dtype).eps, problem.leaf_numbers().params
        moved = (i for i in range(system.field.num_consts) if numbers[i] in self.perturbed)
        probed = tuple(i for i in moved if jnp.finfo(problem.params[i].dtype).eps <= eps)
        if not system.field.pushes(probed):
            probed = tuple(i for i in probed if system.field.pushes((i,)))
        kind = ProbedStepper if rule.is_explicit else SteadyStepper
        return kind(system, system.linear, probed, self.order)

    def _run(self, problem: Problem, on_cpu: bool = True) -> Run:
        reading = Reading.ONLY_PATHS if self.order else Reading.PATHS
        reading = reading if self.watcher is None else Reading.EVERY_PATH
        kind = March if self.order or problem.knots is None else Replay
        march = kind(self._stepper(problem, on_cpu), self.reading(reading))
        num_knots = self.dense_knots or _DERIVATIVE_KNOTS * (self.order > 0)
        return Run(march, self.watcher, num_knots, self.gives_up)

    def _replay(self, problem: Problem, on_cpu: bool) -> Replay:
        return Replay(self._stepper(problem, on_cpu), self.reading(Reading.ONLY_PATHS), self.order)
