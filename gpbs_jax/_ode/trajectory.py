"""The whole integration of a problem, as one operation that JAX can batch and differentiate.

`Trajectory` is a *job* for `_backend/primitive.py`, which calls three of its methods:

- `run` integrates each direction of every member, and returns all the states as one vector. It is
  the plain solve, and also the forward pass of `jax.grad`.
- `forward_mode` gives the same vector by a replay, which `jax.jvp` differentiates.
- `reverse_mode` is the reverse pass of `jax.grad`; see `derivatives/reverse.py`.

Once JAX starts to differentiate it, `run` also keeps checkpoints, and steps on a mesh that suits
the derivatives too. Derivatives in only a few inputs need none of this; see `derivatives/route.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.function import Function
from .._backend.lanes import Members, run_lanes
from .._backend.packing import pack
from .._schemes.base import Scheme
from .._schemes.system import System
from .._status import Status
from .checkpoints import Checkpoints, checkpoint_row
from .derivatives.reverse import reverse_pass
from .derivatives.sensitivities import differentiated_stepper
from .loop import Integrator, Summary, Tables
from .outputs import OutputMode
from .problem import Problem, Totals
from .replay import Replay, replayed_problem

# A differentiated solve keeps _CHECKPOINTS in each direction, or _COSTLY_CHECKPOINTS if the field
# has large matrix products, and two more for each jump. A run with no more segments than that needs
# no replay in reverse. But every member's checkpoints are held until the reverse pass, so those
# beyond the first _CHECKPOINTS are limited to _MAX_CHECKPOINTS, and to _MAX_NUMBERS of state.
_CHECKPOINTS = 31
_COSTLY_CHECKPOINTS = 127
_MAX_CHECKPOINTS = 255
_MAX_NUMBERS = 1 << 16

Solved = tuple[Problem, Summary]


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """The static configuration of a solve, once the user's functions have been traced."""

    integrator: Integrator
    """The loop of a plain solve. It writes checkpoints only for dense output."""
    smooth_scheme: Scheme
    """The scheme for derivatives and reference solves, whose step is a smooth function of the
    state. It is the loop's own, unless the user has chosen one of the paper's methods."""
    is_sorted: bool
    """Whether the output times are known to lead away from t0, on one side and in order."""
    max_inputs: int
    """Up to how many inputs may get sensitivities of their own."""
    max_order: int | None = None
    """The highest derivative that is exact, if there is a limit."""
    order: int = 0
    """The order of the derivatives that JAX is taking, beyond any sensitivities."""
    perturbed: frozenset[int] = frozenset()
    """The leaves of the problem in which JAX is taking them."""

    @property
    def system(self) -> System:
        return self.integrator.stepper.system

    @property
    def is_dense(self) -> bool:
        return self.integrator.num_checkpoints > 0

    @property
    def num_crossings(self) -> int:
        """The rows in the table of crossings."""
        detector = self.integrator.detector
        return 0 if detector is None else sum(detector.capacities)

    def changed(self, **changes: Any) -> "Trajectory":
        """The trajectory with some fields of its integrator replaced."""
        return dataclasses.replace(self, integrator=dataclasses.replace(self.integrator, **changes))

    def with_stepper(self, **changes: Any) -> "Trajectory":
        return self.changed(stepper=dataclasses.replace(self.integrator.stepper, **changes))

    def tables(self, problem: Problem, flat: Float[Array, "*members n"]) -> Tables:
        """Split the result into `outputs`, `last` and `states`.

        The `states` are those at the crossings and then, for dense output, at the checkpoints.
        """
        width, size, has_last = (
            self.output_width,
            self.system.size,
            self.integrator.save is not None,
        )
        cuts = problem.elapsed.shape[-1] * width + np.array([0, size * has_last])
        outputs, last, states = jnp.split(flat, cuts, axis=-1)
        return Tables(
            outputs.reshape(*flat.shape[:-1], -1, width),
            last[..., None, :] if has_last else None,
            states.reshape(*flat.shape[:-1], states.shape[-1] // size, size),
        )

    # The methods of a job.

    @property
    def functions(self) -> tuple[Function, ...]:
        save, detector = self.integrator.save, self.integrator.detector
        own = self.system.functions + (() if save is None else (save.function,))
        return own if detector is None else (*own, *detector.functions)

    def for_derivative(self, perturbed: tuple[int, ...], /) -> "Trajectory":
        """The job once JAX takes one more derivative, in these leaves of the problem."""
        perturbed_leaves = self.perturbed | set(perturbed)
        return dataclasses.replace(self, order=self.order + 1, perturbed=perturbed_leaves)

    def result_shapes(self, problem: Problem, /) -> tuple[jax.ShapeDtypeStruct, Summary]:
        """The shapes of one member's results from `run`, found without tracing the loop."""
        integrator = self._integrator(problem)

        def blank() -> tuple[Array, Summary]:
            state = integrator.blank_state()
            zero, y = state.node.t, self.system.state(state.node.y)
            totals = Totals.zero(integrator.num_events)
            one = Summary(
                state.status, totals, zero, state.errors, zero, y, state.extremes, state.spacing
            )
            summaries = jax.tree.map(lambda x: jnp.stack([x] * problem.num_directions)[None], one)
            tables = self._blank_tables(integrator, 1, problem, problem.elapsed.shape[-1])
            return jax.tree.map(lambda x: x[0], self._results(integrator, tables, summaries))

        return jax.eval_shape(blank)

    def run(self, members: Members[Problem], /) -> tuple[Float[Array, "members n"], Summary]:
        def towards(problem: Problem, number: Int[Array, ""]) -> Problem:
            return problem.towards(number, self.is_sorted)

        integrator = self._integrator(members.tree, members)
        tables, summaries = self._integrate(integrator, members, members.tree, towards)
        return self._results(integrator, tables, summaries)

    def forward_mode(self, members: Members[Solved], /) -> Float[Array, "members n"]:
        tables, _ = self._integrate(self._replay(members), members, members.tree[0], self._replayed)
        ys = _flat(tables.outputs.unpack()[0], tables.last, tables.states)
        # The product makes the derivative of a missing state NaN as well.
        return ys * jnp.where(jnp.isnan(ys), jnp.nan, 1).astype(ys.dtype)

    def reverse_mode(
        self, members: Members[Solved], wanted: tuple[int, ...], cotangent: Array, /
    ) -> list[Array]:
        cotangents = self.tables(members.tree[0], cotangent)
        replay, is_last_derivative = self._replay(members), self.order == 1
        return reverse_pass(replay, members, self._replayed, wanted, cotangents, is_last_derivative)

    # The variants of the loop.

    def _integrator(self, problem: Problem, members: Members[Any] | None = None) -> Integrator:
        """The loop that `run` takes. Without `members`, it is good only for finding shapes."""
        own, order = self.integrator, self.system.derivative_order + self.order
        if self.max_order is not None and order > self.max_order:
            raise NotImplementedError(
                f"Derivatives of a regularised solve go up to order {self.max_order}, not {order}."
            )
        system = dataclasses.replace(self.system, derivative_order=order)
        if members is not None:
            system = dataclasses.replace(system, loops=members.loops(system.functions, order))
        scheme = self.smooth_scheme if order else own.stepper.scheme
        stepper = dataclasses.replace(own.stepper, system=system, scheme=scheme)
        if order:
            stepper = differentiated_stepper(stepper, problem, self.order, self.perturbed)

        is_resumed = problem.resume is not None or problem.checkpoints is not None
        own = dataclasses.replace(
            own,
            stepper=stepper,
            output_mode=self._output_mode(own),
            stiffness_test=None if is_resumed else own.stiffness_test,
            num_checkpoints=own.num_checkpoints or self._derivative_checkpoints(problem),
        )
        return Replay(**vars(own)) if problem.checkpoints is not None and not self.order else own

    def _replay(self, members: Members[Solved]) -> Replay:
        """The loop along which derivatives are taken."""
        own = self._integrator(members.tree[0], members)
        detector = own.detector and own.detector.for_replay()
        mode = self._output_mode(dataclasses.replace(self.integrator, detector=detector))
        return Replay(own.stepper, own.controller, mode, detector, own.save)

    def _replayed(self, solved: Solved, number: Int[Array, ""]) -> Problem:
        return replayed_problem(*solved, number, self.is_sorted, self.is_dense)

    def _output_mode(self, integrator: Integrator) -> OutputMode:
        """The mode that `build.py` chose, unless events or derivatives need more."""
        if integrator.detector is not None and integrator.detector.events:
            return OutputMode.EVERY_SEGMENT
        # The reverse pass reads all the outputs of a solve in the same way.
        if self.order and integrator.output_mode is not OutputMode.SIDE_STEPS:
            return OutputMode.ALWAYS_INTERPOLATE
        return integrator.output_mode

    def _derivative_checkpoints(self, problem: Problem) -> int:
        if not self.order:
            return 0
        wanted = _COSTLY_CHECKPOINTS if self.system.has_large_products else _CHECKPOINTS
        wanted += 2 * problem.direction.jumps.shape[-1]
        return (
            max(min(wanted, _MAX_CHECKPOINTS, _MAX_NUMBERS // self.system.size), _CHECKPOINTS) | 1
        )

    # Running it.

    def _integrate(
        self,
        integrator: Integrator,
        members: Members[Any],
        problem: Problem,
        towards: Callable[[Any, Int[Array, ""]], Problem],
    ) -> tuple[Tables, Summary]:
        """Run each direction of every member, the forward one first, into one set of tables.

        `towards(inputs, number)` gives one member's problem in one direction. `problem` is there
        for its shapes. The summaries have leading axes of members and directions.
        """
        count, stepper = problem.num_directions, integrator.stepper

        def directed(totals: Totals, number: Int[Array, ""]) -> Members[Problem]:
            return members.map(
                lambda inputs, totals: towards(inputs, number)._replace(earlier=totals),
                members.holding(totals, varies=count > 1),
            )

        def integrate(problems: Members[Problem], tables: Tables) -> tuple[Tables, Summary]:
            working_size = stepper.setup.working_size or stepper.system.size
            return run_lanes(integrator, problems, working_size, tables)

        def blank_tables(problems: Members[Problem]) -> Tables:
            num_targets = problems.tree.targets.rows.shape[-1]
            return self._blank_tables(integrator, members.size, problem, num_targets)

        totals = Totals.zero(integrator.num_events)
        if count == 1:
            problems = directed(totals, jnp.int32(0))
            tables, summaries = integrate(problems, blank_tables(problems))
            return tables, jax.tree.map(lambda x: x[:, None], summaries)

        def one_direction(carry: tuple[Tables, Totals], number: Array) -> tuple[Any, Summary]:
            tables, summaries = integrate(directed(carry[1], number), carry[0])
            return (tables, summaries.totals), summaries

        totals = jax.tree.map(lambda x: jnp.broadcast_to(x, (members.size, *x.shape)), totals)
        tables = blank_tables(jax.eval_shape(directed, totals, jnp.int32(0)))
        numbers = jnp.arange(count, dtype=jnp.int32)
        (tables, _), summaries = lax.scan(one_direction, (tables, totals), numbers)
        return tables, jax.tree.map(lambda x: x.swapaxes(0, 1), summaries)

    @property
    def output_width(self) -> int:
        save, system = self.integrator.save, self.system
        return system.size if save is None else system.num_blocks * save.function.size

    def _blank_tables(
        self, integrator: Integrator, num_members: int, problem: Problem, num_targets: int
    ) -> Tables:
        """Tables of NaN, with axes of members, rows and columns."""

        def one_row() -> Tables:
            state, detector = integrator.blank_state(), integrator.detector
            y, arc = state.node.y, state.accepted.change and state.node.t
            rows = Tables(pack((jnp.zeros(self.output_width, y.dtype), arc)), y, y)
            if detector is not None and detector.capacities:
                crossing = detector.blank_crossing(integrator.stepper)
                rows = rows._replace(crossings=pack((pack(crossing), y)))
            if integrator.num_checkpoints:
                rows = rows._replace(checkpoints=checkpoint_row(state))
            return rows

        def table(row: Any, num_rows: int) -> Any:
            shape = num_members, num_rows
            blank = jax.tree.map(lambda x: jnp.full(shape + x.shape, jnp.nan, x.dtype), row)
            return blank if num_rows else None

        num_outputs = problem.elapsed.shape[-1]
        sizes = Tables(
            outputs=num_outputs,
            last=int(integrator.save is not None),
            states=num_targets - num_outputs,
            crossings=self.num_crossings if integrator.num_events else 0,
            checkpoints=problem.num_directions * integrator.num_checkpoints,
        )
        return Tables(*map(table, jax.eval_shape(one_row), sizes))

    def _results(
        self, integrator: Integrator, tables: Tables, summaries: Summary
    ) -> tuple[Float[Array, "members n"], Summary]:
        """The vector of states, and one summary for each member."""
        outputs, arcs = tables.outputs.unpack()
        crossings, states = (None, None) if tables.crossings is None else tables.crossings.unpack()
        checkpoints = dense_states = None
        if integrator.num_checkpoints:
            shape = *summaries.status.shape, integrator.num_checkpoints, -1
            rows = jax.tree.map(lambda x: x.reshape(shape), tables.checkpoints)
            checkpoints = jax.vmap(jax.vmap(Checkpoints.of))(rows, summaries.spacing)
            dense_states = checkpoints.records.unpack().node.y if self.is_dense else None

        first, last = summaries.status[:, 0], summaries.status[:, -1]
        summary = summaries._replace(
            status=jnp.where(first != Status.SUCCESS, first, last),
            totals=jax.tree.map(lambda x: x[:, -1], summaries.totals),
            spacing=None,
            crossings=crossings,
            arcs=arcs,
            checkpoints=checkpoints,
        )
        return _flat(outputs, tables.last, states, dense_states), summary


def _flat(*tables: Array | None) -> Float[Array, "members n"]:
    return jnp.hstack([x.reshape(len(x), -1) for x in tables if x is not None])
