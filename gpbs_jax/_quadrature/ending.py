"""When an arm's logarithmic zone may end, and leave the rest to a tail.

Sampling goes on while it can, because (x + 1e-12)^-0.5 looks like a power law from afar.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import mesh, taylor
from . import tail as tails
from .arms import Setup, Span, blur
from .goal import Goal
from .panel import Panel
from .rounding import CANCELLING
from .trial import Trial

# Rounding grows up to 55-fold with each logarithmic stride, so the tail takes over this far ahead.
_NOISE_AHEAD = 64
# Over half a stride, x^-0.9 decays to this. A derivative that decays less is taken to diverge.
_DIVERGING = 0.8
# Noise that grows through a stride scatters the last samples by this many times the deviation.
_LAST_SCATTER = 3
# Two tails that are this many errors apart differ by more than chance.
_TAILS_DIFFER = 4


class Ahead(NamedTuple):
    """What is known of the rest of the arm."""

    at_anchor: Float[Array, " d"]
    """The integrand there, times dx/du."""
    has_nan: Bool[Array, ""]
    """Whether the last rejection was for a NaN."""


class Ending(NamedTuple):
    can_stop: Bool[Array, ""]
    tail: tails.Tail
    correction: Float[Array, " d"]
    """What each derivative of the integrand's tail lacks."""
    is_moot: Bool[Array, " d"]
    """The derivatives whose size and error on this segment mean nothing."""


def consider(
    goal: Goal,
    problem: Setup,
    segment: Span,
    trial: Trial,
    ahead: Ahead,
    scatter: Float[Array, " d"],
    depth: Float[Array, ""],
) -> Ending:
    """`scatter` is the measured rounding of a sample, and `depth` the u that must be reached."""
    arm, u = problem.arm(segment.arm), segment.bottom
    scatter = jnp.maximum(scatter, _LAST_SCATTER * jnp.minimum(trial.panel.std, trial.noise))
    tail = tails.estimate(trial.panel, blur(arm, segment), scatter)
    correction = jnp.zeros_like(scatter)
    if goal.derivatives:
        tail, correction = _reconcile(goal, trial.panel, tail)
    unseen = jnp.where(jnp.isfinite(ahead.at_anchor), jnp.abs(ahead.at_anchor) * u, 0)
    is_negligible = (tail.bound + unseen <= trial.allowed) & (segment.width >= 1)

    # Rounding that grows toward the anchor makes one component's tail best taken now.
    is_coarse = ~arm.is_infinite & (jnp.abs(arm.reach) * u < jnp.abs(arm.origin))
    cancels = (trial.noise > CANCELLING * trial.expected_noise) & (goal.orders == 0)
    is_due = jnp.any((is_coarse | cancels) & (_NOISE_AHEAD * tail.noise >= trial.allowed))
    is_best = is_due & ((tail.error <= trial.allowed) | tail.is_noise)

    diverges, is_moot = _divergence(goal, segment, trial.panel)
    # Half a stride can be empty although the whole was rejected for what it saw further in.
    is_settled = jnp.all(is_negligible | is_best | diverges) & (u <= depth)
    is_last = is_settled | ~mesh.has_room(problem, segment, u, depth)
    can_stop = is_settled & ahead.has_nan | mesh.ends_stride(segment) & is_last

    # A tail that is left because it is small may not be the power law that it seems to be.
    doubt = jnp.where(jnp.abs(tail.value) <= trial.allowed, jnp.abs(tail.value) / 2, 0)
    tail = tail._replace(error=jnp.where(diverges, 0, jnp.maximum(tail.error, doubt)))
    return Ending(
        segment.is_logarithmic & can_stop, tail, jnp.where(diverges, 0, correction), is_moot
    )


def _divergence(
    goal: Goal, segment: Span, panel: Panel
) -> tuple[Bool[Array, " d"], Bool[Array, " d"]]:
    """The derivatives that grow toward the anchor, and those that do so as a power law.

    One diverges if its direction parts a limit from its singularity, while the caller may move the
    two together. If no other direction could do that, the divergence is real.
    """
    inner, outer = panel.halves
    if not goal.derivatives:
        return jnp.zeros(goal.size, bool), jnp.zeros(goal.size, bool)
    diverges = segment.is_logarithmic & (goal.orders > 0) & (inner > _DIVERGING * outer)
    diverges &= goal.of_integrand(inner < outer)
    if goal.is_complete and not goal.moves_limits:
        diverges &= goal.count_alike(diverges) > 1
    is_steady = jnp.all(panel.blocks[1:] / panel.blocks[:-1] > _DIVERGING ** (1 / 3), axis=0)
    return diverges, diverges & is_steady & (segment.width >= 1)


def _reconcile(goal: Goal, panel: Panel, tail: tails.Tail) -> tuple[tails.Tail, Float[Array, " d"]]:
    """The tail with honest errors for the derivatives, and what to add to theirs.

    The derivative of the integrand's tail is the best where the power law only changes, but it
    misses one that appears from zero amplitude. Then the derivative's own tail must be used.
    """
    model, dtype = tail.model[: goal.layout.size], tail.value.dtype
    differentiated = taylor.derivatives(
        lambda t: tails.evaluate(taylor.polynomial(panel.blocks, t, goal.derivatives), model),
        jnp.zeros(goal.num_directions, dtype),
        jnp.eye(goal.num_directions, dtype=dtype),
        goal.derivatives,
    )
    gap = jnp.where(goal.orders > 0, tail.value - differentiated, 0)
    is_mended = (jnp.abs(gap) > _TAILS_DIFFER * tail.error) & goal.is_complete
    error = jnp.maximum(tail.error, jnp.where(is_mended, 0, jnp.abs(gap)))
    return tail._replace(error=error), jnp.where(is_mended, gap, 0)
