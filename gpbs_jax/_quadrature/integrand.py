"""What the loop integrates: the user's function, with its derivatives if the integral's are wanted.

The derivative of an integral is the integral of a derivative, which may need a finer mesh than the
integrand does: x^k is constant at k = 0, but its derivative in k is log x. So when a derivative is
taken, the loop integrates the longer vector

    (f, Df[v_0], Df[v_1], ..., D^2 f[v_0, v_0], D^2 f[v_0, v_1], ...)

up to the order taken, and controls the error of every component. The directions v_i are the
*control tangents*. They only shape the mesh, and the derivatives that are returned come from
differentiating the rule on that mesh (see `Quadrature` in `integrate.py`). They are fixed here and
are not the caller's tangents, so that a derivative is linear in the caller's tangent, and forward
and reverse mode share one mesh.

If the limits or breakpoints are differentiated, v_0 moves each of them by about the length of its
half-interval. A few parameters then get one control tangent each, so their units do not matter.
Many parameters share one *combined* tangent, in which each is divided by its effect on f.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._backend.function import Function
from .._flatten import Layout
from .mesh import QuadProblem, QuadSegment, first_segment, sample_points

# Each of n real parameters has its own control tangent if n <= _MOST_TANGENTS and n^order <=
# _MOST_DERIVATIVES. Every derivative costs an evaluation of f, so beyond these limits it is cheaper
# to spend a pass on measuring the parameters' effects, and to combine the tangents.
_MOST_TANGENTS = 12
_MOST_DERIVATIVES = 256
# Effects are measured at _EFFECT_POINTS points of a segment, with three samples for each, so that a
# measurement costs about as much as the rule's 64 samples.
_EFFECT_POINTS = 21
# A parameter's effect counts as at least (its rounding error) / (_COMBINED_NOISE * eps). Otherwise
# a parameter whose effect is only rounding error would be magnified until it hid all the others.
_COMBINED_NOISE = 1e3
# A parameter's rounding error is the second difference of samples eps^_NOISE_SPACING apart in s.
# The exponent is over 1/2, so the second difference of a smooth function is below eps.
_NOISE_SPACING = 0.55
# A derivative's tolerance is at least _CANCELLATION * eps * magnitude, which is just above the
# rounding error in a smooth one. This floor applies if the derivative's integral cancels.
_CANCELLATION = 64
# The index of `halves.origin`, the limits and breakpoints, among the leaves of a `QuadProblem`.
_ENDPOINTS = 0


@dataclasses.dataclass(frozen=True)
class Integrand:
    """The user's function of d components, followed by d more for each entry of `derivatives`.

    With the default fields there are no derivatives. `for_derivatives` fills the fields in.
    """

    function: Function
    layout: Layout
    """How the user's PyTree is packed into the d components."""
    perturbed: tuple[int, ...] = ()
    """The indices of the leaves of the `QuadProblem` that are differentiated."""
    order: int = 0
    """The order of the highest derivative."""
    num_parameters: int = 0
    """The count of real numbers in the perturbed leaves, without the limits and breakpoints."""
    is_combined: bool = False
    """Whether the parameters share one control tangent."""
    is_weighted: bool = False
    """Whether that tangent is scaled by `QuadProblem.effects`, or else by the parameters' sizes."""

    def for_derivatives(self, perturbed: tuple[int, ...], order: int, like: Any) -> "Integrand":
        """The integrand with control tangents, for problems that have the shapes of `like`."""
        parameters, _ = split_leaves(like, tuple(i for i in perturbed if i != _ENDPOINTS))
        count = sum(len(_real_basis(x.dtype)) * math.prod(x.shape) for x in parameters)
        separate = Integrand(self.function, self.layout, perturbed, order, count)
        is_affordable = count**order <= _MOST_DERIVATIVES
        if count <= _MOST_TANGENTS and is_affordable:
            return separate
        segment = first_segment(jnp.int32(0), self.layout.dtype)
        try:
            jax.eval_shape(separate.effects, like, segment, like.atol)
        except (ValueError, NotImplementedError):
            # Measuring the effects takes reverse mode, which fails if f has a while loop.
            return dataclasses.replace(separate, is_combined=not is_affordable)
        return dataclasses.replace(separate, is_combined=True, is_weighted=True)

    # The components of the vector.

    @property
    def moves_limits(self) -> bool:
        """Whether control tangent 0 moves the limits and breakpoints."""
        return _ENDPOINTS in self.perturbed

    @property
    def num_tangents(self) -> int:
        return self.moves_limits + (1 if self.is_combined else self.num_parameters)

    @functools.cached_property
    def derivatives(self) -> tuple[tuple[int, ...], ...]:
        """The tangents of each derivative, lowest order first: (0, 1) means D^2 f[v_0, v_1]."""
        return tuple(
            tangents
            for order in range(1, self.order + 1)
            for tangents in itertools.combinations_with_replacement(range(self.num_tangents), order)
        )

    @property
    def size(self) -> int:
        return (1 + len(self.derivatives)) * self.layout.size

    @property
    def orders(self) -> np.ndarray:
        """The order of derivative of each component."""
        return np.repeat([0, *map(len, self.derivatives)], self.layout.size)

    @property
    def is_in_limits(self) -> np.ndarray:
        """The components that are derivatives along v_0 alone, which have the integral's units."""
        flags = [self.moves_limits and not any(tangents) for tangents in self.derivatives]
        return np.repeat([False, *flags], self.layout.size)

    def repeat_for_derivatives(self, vector: Array) -> Array:
        """For each component, the entry of `vector` for the corresponding component of f."""
        return jnp.tile(vector[: self.layout.size], 1 + len(self.derivatives))

    def moduli(self, vector: Float[Array, " e"]) -> Float[Array, " e"]:
        """Absolute values, with the modulus of a complex number for both its parts."""
        if not any(self.layout.is_complex):
            return jnp.abs(vector)
        return self.layout.moduli(vector.reshape(-1, self.layout.size)).ravel()

    def tolerance(
        self, problem: QuadProblem, value: Float[Array, " e"], magnitude: Float[Array, " e"]
    ) -> Float[Array, " e"]:
        """The error allowed in each component of an integral with this value and magnitude.

        For f it is max(atol, rtol * |value|). A derivative in a parameter has unknown units, in
        which `atol` means nothing, so its tolerance is rtol * |value| with a floor for rounding.
        """
        of_f = jnp.maximum(problem.atol, problem.rtol * self.moduli(value[: self.layout.size]))
        if not self.derivatives:
            return of_f
        eps = float(jnp.finfo(self.layout.dtype).eps)
        of_f, magnitude = self.repeat_for_derivatives(of_f), self.moduli(magnitude)
        # If rtol is zero, the relative accuracy that atol asks of f takes its place.
        implied_rtol = jnp.fmin(of_f / self.repeat_for_derivatives(magnitude), eps**0.5)
        rtol = jnp.where(problem.rtol > 0, problem.rtol, implied_rtol)
        relative = jnp.maximum(rtol * self.moduli(value), _CANCELLATION * eps * magnitude)
        relative = jnp.where(self.is_in_limits, jnp.maximum(relative, of_f), relative)
        return jnp.where(self.orders == 0, of_f, relative)

    # Sampling.

    def sample(self, problem: QuadProblem, segment: QuadSegment, s: Float[Array, " m"]) -> Array:
        """Every component times dx/ds, with a row for each point s of the segment."""
        if not self.derivatives:
            return self.sample_f(problem, segment, s)
        leaves, rebuild = split_leaves(problem, self.perturbed)
        tangents = self._control_tangents(problem)
        return self.differentiate(lambda x: self.sample_f(rebuild(x), segment, s), leaves, tangents)

    def sample_f(self, problem: QuadProblem, segment: QuadSegment, s: Float[Array, " m"]) -> Array:
        """f(x) dx/ds alone, with a row for each point s of the segment."""

        def f(x: Float[Array, ""]) -> Float[Array, " d"]:
            return self.function(x, problem.parameters)

        x, jacobian = sample_points(problem.half_interval(segment), segment, s)
        # On the second half of a piece, u increases against the direction of integration.
        jacobian = jnp.where(segment.half_index % 2 == 0, jacobian, -jacobian)
        values = jax.vmap(f)(x) if self.function.can_be_mapped else lax.map(f, x)
        return values * jacobian[:, None]

    # From a function to its derivatives along the control tangents, and back.

    def differentiate(self, fn: Callable[[Any], Array], point: PyTree, tangents: PyTree) -> Array:
        """`fn(point)` and each of its `derivatives`, joined along the last axis.

        Each leaf of `tangents` has the control tangents along its first axis.
        """

        def tensors(order: int, point: PyTree) -> list[Array]:
            """The derivative tensors up to `order`. Tensor k has k leading axes of tangents."""
            if order == 0:
                return [fn(point)]

            def along(tangent: PyTree) -> tuple[list[Array], Array]:
                lower, slopes = jax.jvp(functools.partial(tensors, order - 1), (point,), (tangent,))
                return lower, slopes[-1]

            lower, highest = jax.vmap(along, out_axes=(None, 0))(tangents)
            return [*lower, highest]

        by_order = tensors(self.order, point)
        return jnp.concatenate([by_order[len(i)][i] for i in ((), *self.derivatives)], axis=-1)

    def taylor_polynomial(self, joined: Array, c: Float[Array, " k"]) -> Float[Array, "*batch d"]:
        """The Taylor polynomial at the displacement sum(c_i v_i), from `differentiate`'s result."""
        terms = ((), *self.derivatives)
        # A term's weight is the product of its c_i, padded with ones, over the factorials of their
        # multiplicities.
        padded = np.array([term + (len(c),) * (self.order - len(term)) for term in terms])
        weights = functools.reduce(jnp.multiply, [jnp.append(c, 1)[factor] for factor in padded.T])
        factorials = [math.prod(math.factorial(term.count(i)) for i in set(term)) for term in terms]
        weights /= jnp.asarray(factorials, c.dtype)
        return jnp.sum(joined.reshape(*joined.shape[:-1], len(terms), -1) * weights[:, None], -2)

    def displacement(self, problem: QuadProblem, segment: QuadSegment) -> Float[Array, " k"]:
        """Zeros c_i, whose tangents express the caller's tangent as sum(dc_i v_i) on this segment.

        The control tangents must not be combined, so that each moves a single real number.
        """
        leaves, _ = split_leaves(problem, self.perturbed)
        control_tangents = self._control_tangents(lax.stop_gradient(problem))
        c = jnp.zeros(self.num_tangents, self.layout.dtype)
        for index, leaf, tangents in zip(self.perturbed, leaves, control_tangents, strict=True):
            is_moved = tangents != 0
            if index == _ENDPOINTS:
                is_moved &= jnp.arange(len(leaf)) == segment.half_index
            dtype = jnp.promote_types(leaf.dtype, c.dtype)
            change = (leaf - lax.stop_gradient(leaf)).astype(dtype)
            ratios = change * jnp.where(is_moved, 1 / tangents.astype(dtype), 0)
            c += ratios.real.reshape(len(c), leaf.size).sum(1).astype(c.dtype)
        return c

    # The control tangents.

    def _split_parameters(self, problem: QuadProblem) -> tuple[list[Array], Callable[..., Any]]:
        return split_leaves(problem, tuple(i for i in self.perturbed if i != _ENDPOINTS))

    def _control_tangents(self, problem: QuadProblem) -> list[Array]:
        """For each perturbed leaf, its part of every control tangent, along a new first axis."""
        random = np.random.default_rng(0)

        def random_factors(like: Array) -> Array:
            """Unequal factors near 1, so that no symmetry of f makes the changes cancel."""
            parts = [e * random.uniform(0.5, 1.5, like.shape) for e in _real_basis(like.dtype)]
            return jnp.asarray(sum(parts), like.dtype)

        def pad(rows: Array, first: int) -> Array:
            """`rows` as the tangents from number `first` on, with zeros for the other tangents."""
            after = self.num_tangents - first - len(rows)
            return jnp.pad(rows, [(first, after)] + [(0, 0)] * (rows.ndim - 1))

        length = problem.halves.length
        parts = [pad((random_factors(length) * length)[None], 0)] if self.moves_limits else []
        first = len(parts)
        parameters, _ = self._split_parameters(problem)
        for i, leaf in enumerate(parameters):
            # Any scale would do. max(|p|, 1) keeps the slope in a large p from underflowing.
            scale = jnp.clip(jnp.nan_to_num(jnp.abs(leaf), posinf=1), 1)
            if self.is_weighted:
                scale = jnp.where(problem.effects[i] > 0, 1 / problem.effects[i], scale)
            if self.is_combined:
                scale = jnp.minimum(scale, jnp.finfo(leaf.dtype).max / 4).astype(leaf.dtype)
                parts.append(pad((random_factors(leaf) * scale)[None], first))
            else:
                basis = np.concatenate([e * np.eye(leaf.size) for e in _real_basis(leaf.dtype)])
                basis = jnp.asarray(basis.reshape(len(basis), *leaf.shape), leaf.dtype)
                parts.append(pad(basis * scale[None], first))
                first += len(basis)
        return parts

    def effects(
        self, problem: QuadProblem, segment: QuadSegment, unit: Float[Array, " d"]
    ) -> tuple[Array, ...]:
        """For each parameter p, about |d(sample)/dp| on a segment, with each component in `unit`.

        The estimate is the gradient of a sum of samples at random points with random weights.
        """
        dtype, random = self.layout.dtype, np.random.default_rng(0)
        eps = float(jnp.finfo(dtype).eps)
        # Each random point is sampled at three places close together, for a second difference.
        points = random.uniform(0.01, 0.99, _EFFECT_POINTS)
        s = np.add.outer(eps**_NOISE_SPACING * np.arange(3), points).astype(dtype).ravel()
        leaves, rebuild = self._split_parameters(problem)
        _, pullback = jax.vjp(lambda x: self.sample_f(rebuild(x), segment, jnp.asarray(s)), leaves)
        weights = random.normal(size=(len(points), self.layout.size)).astype(dtype)
        weights = weights * jnp.where(unit > 0, 1 / unit, 0)[None]
        (slopes,) = pullback(jnp.concatenate([weights, 0 * weights, 0 * weights]))
        (noises,) = pullback(jnp.concatenate([weights, -2 * weights, weights]))

        def effect(slope: Array, noise: Array) -> Array:
            floor = jnp.abs(noise).astype(dtype) / (_COMBINED_NOISE * eps)
            total = jnp.abs(slope).astype(dtype) + floor
            return jnp.where(jnp.isfinite(total), total, 0)

        return tuple(map(effect, slopes, noises))


def split_leaves(tree: PyTree, indices: tuple[int, ...]) -> tuple[list[Array], Callable[..., Any]]:
    """The leaves with these indices, and a function that rebuilds the tree from replacements."""
    leaves, treedef = jax.tree.flatten(tree)

    def rebuild(replacements: list[Array]) -> PyTree:
        new = dict(zip(indices, replacements, strict=True))
        return treedef.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves))

    return [leaves[i] for i in indices], rebuild


def _real_basis(dtype: np.dtype) -> tuple[complex, ...]:
    """A basis over the reals for the numbers of this dtype."""
    return (1, 1j) if jnp.issubdtype(dtype, jnp.complexfloating) else (1,)
