"""Report the `checkify` checks in a user's function, although they are made inside a job.

`checkify.checkify` turns failed checks into an error value by rewriting a program. It cannot
rewrite a job, which is one opaque primitive (see `primitive.py`), so without this file the checks
would be lost. They are reported in three stages:

1. The job calls the user's functions with their checks removed (`without_checks`).
2. An `Audit` is a second job. It repeats the first, one member at a time, and returns the inputs of
   the first call of the function that fails a check.
3. The function is called once more with those inputs, outside any job and with its checks.
   There `checkify` sees the failure, and gives the user's own message.

If the user has not applied `checkify`, no result depends on an audit, so it is dropped as dead code
and costs no run time. The same stages serve `checkify.index_checks`, which finds indices that are
out of bounds.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import checkify
from jaxtyping import Array, Bool, PyTree

from .jaxprs import (
    apply,
    as_function,
    descend,
    interpret,
    is_check,
    plain_shapes,
    varies_between_devices,
)
from .lanes import Members


def without_checks(closed: Any) -> Any:
    """The jaxpr with its checks removed."""
    checked = checkify.checkify(as_function(closed), errors=frozenset())
    return jax.make_jaxpr(lambda *inputs: checked(*inputs)[1])(*closed.in_avals)


class Failure(NamedTuple):
    """What an audit finds for one member."""

    has_failed: Bool[Array, ""]
    inputs: list[Any]
    """The parameters and arguments of the first call that failed, or else of the last call."""


@dataclasses.dataclass(frozen=True)
class Audit:
    """A job that repeats another job, to find where one function first fails its checks."""

    job: Any
    """The `Job` to repeat."""
    function: Any
    """The `Function` to examine."""
    errors: frozenset[Any]
    """The kinds of `checkify` error to look for."""

    @property
    def functions(self) -> tuple[Any, ...]:
        return self.job.functions

    def result_shapes(self, inputs: Any, /) -> Failure:
        has_failed: Any = jax.ShapeDtypeStruct((), bool)
        return Failure(has_failed, plain_shapes(self.function.jaxpr.jaxpr.invars))

    def run(self, members: Members[Any], /) -> Failure:
        # Given this memo, `deepcopy` substitutes the audited function wherever the job holds it.
        audited = dataclasses.replace(self.function, audited_errors=self.errors)
        job = copy.deepcopy(self.job, {id(self.function): audited})
        leaves, treedef = jax.tree.flatten(members.tree)

        def run_one(row: dict[int, Array]) -> Failure:
            tree = treedef.unflatten(row[i][None] if i in row else x for i, x in enumerate(leaves))
            member = dataclasses.replace(members, tree=tree, size=1)
            return _first_failure(lambda: job.run(member), self.result_shapes(tree))

        rows = {i: x for i, x in enumerate(leaves) if members.varies[i]}
        _, failures = lax.scan(lambda _, row: (None, run_one(row)), None, rows, members.size)
        return failures

    def report(self, failure: Failure, inputs: PyTree) -> tuple[PyTree, list[Array]]:
        """Repeat the call that failed, if one did, where `checkify` can see it.

        Returns the inputs to give to the audited job, and flags to pass to `keep_alive`. Both
        serve only to stop JAX from dropping the call before `checkify` has seen it.
        """

        def repeat_call() -> Array:
            call = functools.partial(self.function.call_with_checks, *failure.inputs)
            return lax.cond(failure.has_failed, call, lambda: jnp.bool_(False))

        if self.errors != self.function.explicit_checks:
            # The user may not want index checks. No value may depend on this audit, or it would
            # always run.
            return inputs, [repeat_call()]

        # When JAX reverses a user's `scan`, it drops each check inside, unless the check is in a
        # while loop whose result is needed. So the call is made in a loop of one iteration, and
        # one of the job's inputs, a scalar if possible, is made to seem to depend on that loop.
        def iterate(state: tuple[Any, Array]) -> tuple[Any, Array]:
            repeat_call()
            return jnp.bool_(False), failure.has_failed

        _, flag = lax.while_loop(lambda state: state[0], iterate, (True, failure.has_failed))
        leaves, treedef = jax.tree.flatten(inputs)
        i = min(range(len(leaves)), key=lambda i: abs(jnp.size(leaves[i]) - 1))
        leaves[i] = jnp.where(flag, leaves[i], leaves[i])
        return treedef.unflatten(leaves), []


def audits(job: Any, inputs: PyTree) -> list[Audit]:
    """The audits for a job: of each function's explicit checks, and if possible of its indices."""
    explicit = [Audit(job, f, f.explicit_checks) for f in job.functions if f.explicit_checks]
    if any(varies_between_devices(jax.typeof(x)) for x in jax.tree.leaves(inputs)):
        if explicit:
            raise NotImplementedError(
                "A checkify check in a field or an integrand needs shard_map(..., "
                "check_vma=False), or map_ensemble."
            )
        return []
    # An audit that holds a callback is never dead code. It would repeat the callbacks even for a
    # user who had not asked for index checks.
    if any(f.effects for f in job.functions):
        return explicit
    return explicit + [Audit(job, f, f.index_checks) for f in job.functions if f.index_checks]


@jax.custom_jvp
def keep_alive(value: Array, flag: Array) -> Array:
    """The value, with a derivative that JAX believes to depend on the flag.

    Otherwise `jax.grad` would drop an audit as dead code before `checkify` had seen it. XLA can
    tell that the flag is not needed, so the audit still does not run unless it is wanted.
    """
    return value


@keep_alive.defjvp
def _keep_alive_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> Any:
    (value, flag), (tangent, _) = primals, tangents
    one = jnp.where(flag & False, 0, 1).astype(value.dtype)
    return value * one, tangent * one


# ---- Inside an audit ----


def call_audited(closed: Any, errors: frozenset[Any], inputs: Sequence[Array]) -> list[Array]:
    """The results of a jaxpr, with all its checks replaced by one that carries the call's inputs.

    That one check is never reported. It is a marker in the job's jaxpr for `_first_failure`.
    """
    error, results = checkify.checkify(as_function(closed), errors)(*inputs)
    # The first child of a `checkify.Error` holds a flag for each kind of error.
    (flags, *_), _ = jax.tree_util.flatten_one_level(error)
    has_failed = functools.reduce(jnp.logical_or, jax.tree.leaves(flags), jnp.bool_(False))
    checkify.check(~has_failed, "", *inputs)
    return results


def _first_failure(fn: Callable[[], Any], shapes: Failure) -> Failure:
    """Run `fn`, and return the first failure among its calls of `call_audited`.

    `checkify` itself could do this, except that it refuses a while loop that has been batched.
    """
    no_failure = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    *_, failure = _run_with_failure(jax.make_jaxpr(fn)(), [no_failure])
    return failure


def _run_with_failure(jaxpr: Any, values: list[Any]) -> list[Any]:
    """Evaluate a jaxpr, with the `Failure` so far after its arguments and after its results."""
    *args, failure = values

    def rule(equation: Any, args: list[Any]) -> list[Any]:
        nonlocal failure
        if not any(map(is_check, equation.effects)):
            return apply(equation, args)
        if equation.primitive.name == "check":
            has_failed, _code, *inputs = args
            keep_first = functools.partial(jnp.where, failure.has_failed)
            failure = jax.tree.map(keep_first, failure, Failure(has_failed, inputs))
            return []
        *results, failure = descend(equation, [*args, failure], _run_with_failure)
        return results

    results = interpret(jaxpr, args, rule)
    return [*results, failure]
