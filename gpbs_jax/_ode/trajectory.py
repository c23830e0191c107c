"""The solution of a problem, as one calculation that JAX can batch and differentiate.

Once it is differentiated, the values come from a mesh that suits the derivatives too. Few inputs
become columns of the march; see `route.py`. For more, the march keeps knots, and every derivative
follows those.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.function import Function
from .._backend.members import Members
from .._schemes.base import Scheme
from .._schemes.system import System
from .derivatives.backward import pull_back
from .derivatives.sensitivities import ControlTangent, TangentStepper
from .derivatives.targets import replay_legs
from .events.surface import EXACT_ORDERS
from .events.watcher import EventWatcher
from .march.legs import Legs, Rows, Summary, legs_of, march_legs, result_shapes
from .march.loop import March, Reading
from .march.problem import Problem
from .march.replay import Replay
from .march.run import Run
from .march.saving import Saving
from .march.stepper import Stepper
from .march.stiffness import can_be_stiff

# Knots on each leg. They are held for every member until the backward pass, where a run with no
# more segments than knots needs no replay. There are more for a costly field, and two more for each
# jump, up to a limit in knots and in numbers.
_FEWEST_KNOTS, _COSTLY_KNOTS, _MOST_KNOTS, _MOST_NUMBERS = 31, 127, 255, 1 << 16

Pair = tuple[Problem, Summary]


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """Its result is the `Rows`, as one vector."""

    system: System
    scheme: Scheme
    reading: Reading
    watcher: EventWatcher | None = None
    saving: Saving | None = None
    dense_knots: int = 0
    """How many to keep on each leg for dense output."""
    gives_up: bool = False
    """As in `Run`."""
    is_sorted: bool = False
    """Whether the times are known to lead away from t0, on one side."""
    most_inputs: int = 0
    """That may become columns."""
    order: int = 0
    """Of the derivatives that JAX is taking, beyond any columns."""
    perturbed: frozenset[int] = frozenset()
    """The leaves of the problem that they are taken in."""

    @property
    def functions(self) -> tuple[Function, ...]:
        own = self.system.field.functions + ((self.saving.function,) if self.saving else ())
        return own if self.watcher is None else (*own, *self.watcher.functions)

    @property
    def num_crossings(self) -> int:
        """The rows that are kept for them."""
        return 0 if self.watcher is None else sum(self.watcher.capacities)

    @property
    def is_dense(self) -> bool:
        return self.dense_knots > 0

    def refined(self, perturbed: tuple[int, ...], /) -> "Trajectory":
        return dataclasses.replace(
            self, order=self.order + 1, perturbed=self.perturbed | set(perturbed)
        )

    def rows(self, problem: Problem, flat: Float[Array, "*members n"]) -> Rows:
        width, size = self._run(problem).width, self.system.size
        cuts = problem.elapsed.shape[-1] * width + np.array([0, size * (self.saving is not None)])
        outputs, last, states = jnp.split(flat, cuts, axis=-1)
        return Rows(
            outputs.reshape(*flat.shape[:-1], -1, width),
            states.reshape(*flat.shape[:-1], states.shape[-1] // size, size),
            self.saving and last[..., None, :],
        )

    def result_shapes(self, problem: Problem, /) -> tuple[jax.ShapeDtypeStruct, Summary]:
        run = self._run(problem)
        states = self.num_crossings + self.is_dense * problem.num_legs * (self.dense_knots + 1)
        states += self.saving is not None
        size = problem.elapsed.shape[0] * run.width + states * self.system.size
        return jax.ShapeDtypeStruct((size,), problem.y0.dtype), result_shapes(run, problem)[1]

    def run(self, members: Members[Problem], /) -> tuple[Float[Array, "members n"], Summary]:
        run, legs = self._run(members.tree, members.on_cpu), legs_of(members, self.is_sorted)
        tables, summary = march_legs(run, legs, members.tree.num_legs)
        knots = None
        if self.is_dense and summary.knots is not None:
            knots = jnp.moveaxis(summary.knots.columns.y, 0, -1)
        return _flat(tables.outputs, tables.last, tables.crossings, knots), summary

    def forward(self, members: Members[Pair], /) -> Float[Array, "members n"]:
        run = Run(self._replay(members), self.saving)
        tables = march_legs(run, self._replay_legs(members), members.tree[0].num_legs)[0]
        ys = _flat(tables.outputs, tables.last, tables.states)
        # The product makes the derivative of a missing output NaN as well.
        return ys * jnp.where(jnp.isnan(ys), jnp.nan, 1).astype(ys.dtype)

    def backward(
        self,
        members: Members[Pair],
        wanted: tuple[int, ...],
        cotangent: Float[Array, "members n"],
        /,
    ) -> list[Array]:
        rows = self.rows(members.tree[0], cotangent)
        if self.saving is None:
            rows = Rows(None, cotangent.reshape(members.size, -1, self.system.size))
        replay, legs, is_first = self._replay(members), self._replay_legs(members), self.order == 1
        return pull_back(replay, self.saving, is_first, members, wanted, rows, legs, self.is_dense)

    def _stepper(self, problem: Problem, on_cpu: bool) -> Stepper:
        order, field = self.system.order + self.order, self.system.field
        system = dataclasses.replace(self.system, order=order, on_cpu=on_cpu)
        scheme = self.scheme.linear() if order else self.scheme
        if scheme.stretches and order > EXACT_ORDERS:
            raise NotImplementedError(
                f"Derivatives of a regularised solve go up to order {EXACT_ORDERS}, not {order}."
            )
        if scheme.is_fixed:
            return Stepper(system, scheme)
        if not self.order or not field.has_forward_derivative:
            return (TangentStepper if system.widenings else Stepper)(system, scheme)

        eps, numbers = jnp.finfo(system.dtype).eps, problem.leaf_numbers().params
        moved = (i for i in range(field.num_consts) if numbers[i] in self.perturbed)
        # The tangent of a narrower parameter would be rounded, and look like error.
        probed = tuple(i for i in moved if jnp.finfo(problem.params[i].dtype).eps <= eps)
        if not field.pushes(probed):
            probed = tuple(i for i in probed if field.pushes((i,)))
        return TangentStepper(system, scheme, ControlTangent(system, scheme, self.order, probed))

    def _reading(self, watcher: EventWatcher | None) -> Reading:
        if watcher is not None and watcher.events:
            return Reading.EVERY_PATH
        needs_paths = (
            self.order or self.scheme.stretches
        ) and self.reading is not Reading.SIDE_STEPS
        return Reading.ONLY_PATHS if needs_paths else self.reading

    def _run(self, problem: Problem, on_cpu: bool = True) -> Run:
        kind = March if self.order or problem.knots is None else Replay
        march = kind(self._stepper(problem, on_cpu), self._reading(self.watcher), self.watcher)
        num_knots = self.dense_knots or self._derivative_knots(problem) * (self.order > 0)
        is_own = problem.resume is None and problem.knots is None
        gives_up = self.gives_up if is_own and can_be_stiff(march.stepper) else None
        return Run(march, self.saving, num_knots, gives_up)

    def _derivative_knots(self, problem: Problem) -> int:
        wanted = _COSTLY_KNOTS if self.system.field.has_large_products else _FEWEST_KNOTS
        wanted += 2 * problem.sides.jumps.shape[-1]
        return max(min(wanted, _MOST_KNOTS, _MOST_NUMBERS // self.system.size), _FEWEST_KNOTS) | 1

    def _replay(self, members: Members[Pair]) -> Replay:
        watcher = self.watcher and self.watcher.for_replay()
        stepper = self._stepper(members.tree[0], members.on_cpu)
        return Replay(stepper, self._reading(watcher), watcher)

    def _replay_legs(self, members: Members[Pair]) -> Legs:
        return replay_legs(members, self.is_dense, self.is_sorted)


def _flat(*tables: Array | None) -> Float[Array, "members n"]:
    return jnp.hstack([x.reshape(len(x), -1) for x in tables if x is not None])
