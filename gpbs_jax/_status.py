"""How a solve or an integral ended, how much work it took, and how a failure reaches the user.

Compiled code cannot raise an exception for one member of a batch, so every result carries a
`Status` code and its `Stats`. Outside `jit` and `vmap` the code is concrete, and the entry points
turn a failure into a warning. A result's `raise_on_failure()` turns it into an exception.
"""

import enum
import warnings

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Int


class Stats(eqx.Module):
    """The work done on one problem. Read a count as an attribute or as `stats["num_steps"]`."""

    num_steps: Int[Array, ""]
    """The segments that were tried, including rejected ones. `max_steps` limits this count."""
    num_rejected: Int[Array, ""]
    """The segments that were tried and not accepted."""
    num_evaluations: Int[Array, ""]
    """The calls of the user's function, without those made for error bars or to repeat steps."""

    def __getitem__(self, name: str) -> Int[Array, ""]:
        return vars(self)[name]


class Status(enum.IntEnum):
    """How a solve or an integral ended. Compare with the `status` array of a result."""

    SUCCESS = 0
    MAX_STEPS = 1
    STEP_TOO_SMALL = 2
    NOT_FINITE = 3
    INVALID_INPUT = 4
    STIFF = 5
    PRECISION = 6
    ENDLESS_RESETS = 7

    @property
    def message(self) -> str:
        """A few sentences that give the likely cause of this status, and a remedy."""
        return _MESSAGES[self]


_X64 = 'turn on float64 with jax.config.update("jax_enable_x64", True) and pass float64 inputs'

_MESSAGES = {
    Status.SUCCESS: "The calculation succeeded.",
    Status.MAX_STEPS: (
        "The budget of segments ran out. Raise max_steps, or loosen rtol and atol. If the segments "
        "are far shorter than the solution's own time scale, suspect stiffness or a function that "
        "keeps switching. If the last time is infinite, the terminal event may never occur."
    ),
    Status.STEP_TOO_SMALL: (
        "Segments shrank to nothing without converging: the likely cause is a singularity, such as "
        "a collision, a blow-up or a divergent integral. Stop before it with a terminal event, "
        "soften the force, or declare it in jump_ts or breakpoints. A component that starts from "
        "zero needs atol > 0."
    ),
    Status.NOT_FINITE: (
        "The function gave NaN or infinity where no shorter segment could avoid it, or the initial "
        "state or an event's parameter held one. Check the inputs for NaN, and the function's "
        "domain (sqrt, log, division) near the last point reached."
    ),
    Status.INVALID_INPUT: (
        "A traced argument is invalid: a NaN time or limit, a negative or NaN tolerance, or a step "
        "size that is not positive. Make the same call outside jit for an error that names it. Or "
        "else the potential of a regularisation is not below zero where the solve ended."
    ),
    Status.STIFF: (
        "Segments are held short by stability, not accuracy, and the budget cannot suffice: the "
        "likely cause is stiffness. Use solve(..., stiff=True), or raise max_steps if the "
        "stiffness is mild."
    ),
    Status.PRECISION: (
        "The tolerance is beyond the precision of the dtype, or under global control the solution "
        f"amplifies rounding past it, as chaos does. Loosen rtol and atol, or {_X64}."
    ),
    Status.ENDLESS_RESETS: (
        "An event's resets come ever closer together without end, as when a ball bounces to rest "
        "or a state chatters across a surface. Stop before then with a terminal event or a count, "
        "and go on with equations for the motion along the surface. If the state starts on that "
        "surface, give the event a direction, so that the side of the wall is known."
    ),
}


def describe_failure(status: Int[Array, "*batch"]) -> str | None:
    """One line for each kind of failure in a concrete status array, or None if there is none."""
    codes = np.asarray(status)
    lines = []
    for code in np.unique(codes[codes != Status.SUCCESS]):
        how_many = f" in {np.sum(codes == code)} of {codes.size} members" if codes.ndim else ""
        lines.append(f"{Status(code).name}{how_many}: {Status(code).message}")
    return "\n".join(lines) or None


def raise_on_failure(status: Int[Array, "*batch"]) -> None:
    """Raise RuntimeError unless every member succeeded."""
    if isinstance(status, Tracer):
        raise TypeError(
            "raise_on_failure() needs a concrete status. Return the result from jit or vmap and "
            "call it there, or branch on `success` inside."
        )
    failure = describe_failure(status)
    if failure:
        raise RuntimeError(failure)


def warn_on_failure(status: Int[Array, "*batch"], stacklevel: int = 3) -> None:
    """Give a RuntimeWarning if a concrete `status` holds a failure. A traced status is ignored.

    Under `jax.debug_nans`, NOT_FINITE raises FloatingPointError instead. The default `stacklevel`
    attributes the warning to the user's line, if an entry point calls this function directly.
    """
    failure = None if isinstance(status, Tracer) else describe_failure(status)
    if failure:
        looks_for_nans = jax.config.jax_debug_nans  # pyright: ignore[reportAttributeAccessIssue]
        if looks_for_nans and np.any(np.asarray(status) == Status.NOT_FINITE):
            raise FloatingPointError(failure)
        warnings.warn(failure, RuntimeWarning, stacklevel=stacklevel)


def warn_beyond_precision(rtol: float, dtype: np.dtype, stacklevel: int = 3) -> None:
    """Warn if `rtol` is so far below float32's precision that the user must expect float64.

    JAX uses float32 unless float64 is turned on, which is easy to forget.
    """
    if dtype == np.float32 and 0 < rtol < np.finfo(dtype).eps / 16:
        warnings.warn(
            f"rtol={rtol:g} is beyond the precision of float32, so the result is the best that "
            f"float32 can reach, and std says how good that is. For more, {_X64}.",
            RuntimeWarning,
            stacklevel=stacklevel,
        )
