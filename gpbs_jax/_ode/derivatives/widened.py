"""What the steppers share that hold derivatives to the tolerance, beside the state."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._schemes.base import StepResult
from ..._schemes.system import System

# A tangent is held to this share of the state's relative tolerance. That keeps the derivative of a
# conserved quantity, in which large terms cancel, within 1% over a thousand orbits at 1e-8.
TANGENT_SHARE = 1 / 16


def own_share(system: System, result: StepResult, allowed: Float[Array, " d"]) -> Float[Array, ""]:
    """The state's own error, over that of all the copies."""
    errors = result.std if result.noise is None else result.std + result.noise
    squares = (lax.stop_gradient(errors * (1 / allowed)) ** 2).astype(jnp.float32)
    return jnp.sqrt(jnp.mean(system.state(squares)) / jnp.mean(squares))


def exempt_share(share: Float[Array, ""], result: StepResult) -> Float[Array, ""]:
    """A segment that derivatives have shortened counts for the share that it is of the state's."""
    counted = share ** (1 / jnp.asarray(result.order, jnp.float32))
    return lax.stop_gradient(jnp.where(counted < 1, 1 - counted, 0).astype(result.error.dtype))
