"""Carry `checkify`'s checks out of a sweep, into which that transformation cannot see.

A sweep calls its functions without their checks. An *audit* runs it again, one member at a time,
and returns the inputs of the first call that fails. The function is then called with those outside
the sweep, checks and all. When nothing listens to the checks, an audit is dead code and is not run.
"""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._tracing.checks import Witness, first_failure
from .._tracing.function import Function
from .._tracing.jaxprs import plain_shapes, varies_between_devices
from .members import Members


@dataclasses.dataclass(frozen=True)
class Audit:
    """A sweep that finds where one function of another fails one set of checks."""

    sweep: Any
    function: Function
    errors: frozenset[Any]

    @property
    def functions(self) -> tuple[Any, ...]:
        return self.sweep.functions

    def result_shapes(self, inputs: Any, /) -> Witness:
        failed: Any = jax.ShapeDtypeStruct((), bool)
        return Witness(failed, plain_shapes(self.function.jaxpr.jaxpr.invars))

    def run(self, members: Members[Any], /) -> Witness:
        # With this memo, a deep copy puts one function in place of the other wherever it is held.
        watched = dataclasses.replace(self.function, watched=self.errors)
        sweep = copy.deepcopy(self.sweep, {id(self.function): watched})
        leaves, treedef = jax.tree.flatten(members.tree)

        def alone(own: dict[int, Array]) -> Witness:
            tree = treedef.unflatten(own[i][None] if i in own else x for i, x in enumerate(leaves))
            member = dataclasses.replace(members, tree=tree, size=1)
            return first_failure(lambda: sweep.run(member), self.result_shapes(tree))

        rows = {i: x for i, x in enumerate(leaves) if members.varies[i]}
        return lax.scan(lambda _, own: (None, alone(own)), None, rows, members.size)[1]

    def report(self, witness: Witness, inputs: PyTree) -> PyTree:
        """Make the call that failed, if one did, and pass on the sweep's inputs."""

        def check() -> None:
            lax.cond(witness.has_failed, lambda: self.function.check(*witness.inputs), lambda: None)

        def once(state: tuple[Any, Array]) -> tuple[Any, Array]:
            check()
            return jnp.bool_(False), witness.has_failed

        if self.errors != self.function.written_checks:
            # Nothing may depend on an audit that the user has not asked for.
            check()
            return inputs
        # In reversing a scan, JAX drops each check inside it unless that is in a while loop whose
        # result is needed. So this is a loop of one turn, and an input appears to depend on it.
        _, result = lax.while_loop(lambda state: state[0], once, (True, witness.has_failed))
        leaves, treedef = jax.tree.flatten(inputs)
        i = min(range(len(leaves)), key=lambda i: abs(jnp.size(leaves[i]) - 1))
        leaves[i] = jnp.where(result, leaves[i], leaves[i])
        return treedef.unflatten(leaves)


def audits(sweep: Any, inputs: PyTree) -> list[Audit]:
    written = [Audit(sweep, f, f.written_checks) for f in sweep.functions if f.written_checks]
    if any(varies_between_devices(jax.typeof(x)) for x in jax.tree.leaves(inputs)):
        if written:
            raise NotImplementedError(
                "A checkify check in a field or an integrand needs shard_map(..., "
                "check_vma=False), or map_ensemble."
            )
        return []
    # An audit with a callback is never dead, and would repeat the callback whether wanted or not.
    if any(f.effects for f in sweep.functions):
        return written
    return written + [Audit(sweep, f, f.index_checks) for f in sweep.functions if f.index_checks]
