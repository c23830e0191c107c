"""Carry `checkify`'s checks out of a job, into which that transformation cannot see.

A job calls its functions without their checks. An *audit* runs it again, one member at a time,
and returns the inputs of the first call that fails. The function is then called with those outside
the job, checks and all. When nothing listens to the checks, an audit is dead code and is not run.
"""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .checks import Witness, first_failure
from .function import Function
from .jaxprs import plain_shapes, varies_between_devices
from .members import Members


@dataclasses.dataclass(frozen=True)
class Audit:
    """A job that finds where one function of another fails one set of checks."""

    job: Any
    function: Function
    errors: frozenset[Any]

    @property
    def functions(self) -> tuple[Any, ...]:
        return self.job.functions

    def result_shapes(self, inputs: Any, /) -> Witness:
        failed: Any = jax.ShapeDtypeStruct((), bool)
        return Witness(failed, plain_shapes(self.function.jaxpr.jaxpr.invars))

    def run(self, members: Members[Any], /) -> Witness:
        # With this memo, a deep copy puts one function in place of the other wherever it is held.
        watched = dataclasses.replace(self.function, watched=self.errors)
        job = copy.deepcopy(self.job, {id(self.function): watched})
        leaves, treedef = jax.tree.flatten(members.tree)

        def alone(own: dict[int, Array]) -> Witness:
            tree = treedef.unflatten(own[i][None] if i in own else x for i, x in enumerate(leaves))
            member = dataclasses.replace(members, tree=tree, size=1)
            return first_failure(lambda: job.run(member), self.result_shapes(tree))

        rows = {i: x for i, x in enumerate(leaves) if members.varies[i]}
        return lax.scan(lambda _, own: (None, alone(own)), None, rows, members.size)[1]

    def report(self, witness: Witness, inputs: PyTree) -> tuple[PyTree, list[Array]]:
        """Make the call that failed, if one did. Give the job's inputs, and flags to `outlive`."""

        def check() -> Array:
            call = functools.partial(self.function.check, *witness.inputs)
            return lax.cond(witness.has_failed, call, lambda: jnp.bool_(False))

        def once(state: tuple[Any, Array]) -> tuple[Any, Array]:
            check()
            return jnp.bool_(False), witness.has_failed

        if self.errors != self.function.written_checks:
            # No value may depend on an audit that the user has not asked for.
            return inputs, [check()]
        # In reversing a scan, JAX drops each check inside it unless that is in a while loop whose
        # result is needed. So this is a loop of one turn, and an input appears to depend on it.
        _, result = lax.while_loop(lambda state: state[0], once, (True, witness.has_failed))
        leaves, treedef = jax.tree.flatten(inputs)
        i = min(range(len(leaves)), key=lambda i: abs(jnp.size(leaves[i]) - 1))
        leaves[i] = jnp.where(result, leaves[i], leaves[i])
        return treedef.unflatten(leaves), []


def audits(job: Any, inputs: PyTree) -> list[Audit]:
    written = [Audit(job, f, f.written_checks) for f in job.functions if f.written_checks]
    if any(varies_between_devices(jax.typeof(x)) for x in jax.tree.leaves(inputs)):
        if written:
            raise NotImplementedError(
                "A checkify check in a field or an integrand needs shard_map(..., "
                "check_vma=False), or map_ensemble."
            )
        return []
    # An audit with a callback is never dead, and would repeat the callback whether wanted or not.
    if any(f.effects for f in job.functions):
        return written
    return written + [Audit(job, f, f.index_checks) for f in job.functions if f.index_checks]


@jax.custom_jvp
def outlive(value: Array, flag: Array) -> Array:
    """The value. Its derivative seems to need the flag, though XLA can tell that it does not.

    Otherwise `grad` would drop an audit as dead code before `checkify` had seen it.
    """
    return value


@outlive.defjvp
def _outlive_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    (value, flag), tangent = primals, tangents[0]
    one = jnp.where(flag & False, 0, 1).astype(value.dtype)
    return value * one, tangent * one
