"""The equation that a regularised march solves, of first order in (q, v, tau, B).

B is the binding energy U - T, where U is minus the potential. It is carried, since near a collision
it is a small difference of large terms.

The state belongs to the time t + tau. The value of tau is zero between segments, but not its
derivatives: those of the state are thus taken at a fixed place on the regularised orbit, where they
stay moderate. At a fixed time they would grow without bound towards a collision.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.terms import Terms

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]


class Extended(NamedTuple):
    q: Float[Array, "*rows n"]
    v: Float[Array, "*rows n"]
    tau: Float[Array, "*rows 1"]
    binding: Float[Array, "*rows 1"]

    @classmethod
    def of(cls, y: Float[Array, "*rows d"]) -> "Extended":
        n = y.shape[-1] // 2 - 1
        return cls(y[..., :n], y[..., n : 2 * n], y[..., -2:-1], y[..., -1:])

    @property
    def flat(self) -> Float[Array, "*rows d"]:
        return jnp.concatenate(self, axis=-1)


class Forces(NamedTuple):
    accel: Vector
    excess: Vector
    """The gradient of U, less the whole force. It is zero if that has no other part."""
    by_time: Scalar
    """The partial derivative of U."""
    depth: Scalar
    """U itself."""

    def work(self, v: Vector) -> Float[Array, "1"]:
        """The rate of change of B."""
        return (self.by_time + jnp.sum(self.excess * v))[None]


@dataclasses.dataclass(frozen=True)
class ExtendedField(Terms):
    """Its functions give the flat `Forces`, and a mass for each position."""

    def __call__(self, *inputs: Any) -> Array:
        t, y, consts = inputs
        q, v, tau, _ = Extended.of(y)
        forces = self.forces(t + tau[0], q, consts)
        return Extended(v, forces.accel, jnp.zeros_like(tau), forces.work(v)).flat

    @property
    def size(self) -> int:
        return self.functions[0].size

    def forces(self, t: Scalar, q: Vector, consts: tuple[Array, ...]) -> Forces:
        accel, excess, by_time, depth = Extended.of(self.functions[0](t, q, consts))
        return Forces(accel, excess, by_time[0], depth[0])

    def momenta(self, v: Vector, consts: tuple[Array, ...]) -> Vector:
        return self.functions[1](jnp.zeros((), v.dtype), v, consts)

    def kinetic(self, v: Vector, consts: tuple[Array, ...]) -> Scalar:
        return jnp.sum(self.momenta(v, consts) * v) / 2
