"""Functions of a time, three numbers and a 3 x 3 parameter, each with a different part of JAX."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jax import lax
from jax.experimental import checkify, io_callback, sparse

BAND = sparse.BCOO.fromdense(np.array([[1.0, 0.5, 0], [0, 2, 0], [0.25, 0, 3]]))


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, bar: (bar * jnp.cos(x),))


@jax.custom_jvp
def on_host(x):
    return jax.pure_callback(np.tanh, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


on_host.defjvp(lambda x, dx: (on_host(*x), (1 - on_host(*x) ** 2) * dx[0]))


@jax.custom_jvp
def guarded_slope(x):
    return x**2


@guarded_slope.defjvp
def _(x, dx):
    return x[0] ** 2, eqx.error_if(2 * x[0], jnp.abs(x[0]) > 99, "too steep") * dx[0]


@jax.custom_batching.custom_vmap
def own_batching(x):
    return 2 * x


own_batching.def_vmap(lambda size, is_batched, x: (2 * x, is_batched[0]))


def positive(y, w):
    return w @ w.T + jnp.diag(1 + y**2)


def root(y, k):
    return optx.root_find(lambda x, y: x**3 + k * x - y, optx.Newton(1e-13, 1e-13), y, y).value


def inner_solve(y, k):
    term = diffrax.ODETerm(lambda t, x, k: -k * jnp.sin(x))
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.5, y, k, max_steps=2).ys[0]


def in_place(y, w):
    total = jax.new_ref(jnp.zeros(3))
    total[...] += w @ y
    total[1] = y[0] ** 2
    return total[...]


def halvings(y):
    return lax.while_loop(lambda x: x @ x > 0.01, lambda x: x / 2, y)


def checked(y):
    checkify.check(y[0] < 99, "too large: {}", y[0])
    checkify.debug_check(y[1] < 99, "too large")
    return y


def printed(y):
    jax.debug.callback(lambda y: None, y, ordered=True)
    return y


def from_host(y):
    return y * io_callback(np.cos, jax.ShapeDtypeStruct((3,), y.dtype), y, ordered=True)


def normal(t):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), (9 * t).astype(int)), (3,))


DIFFERENTIABLE = {
    "force law": lambda t, y, w: -w[0, 0] * y / jnp.linalg.norm(y) ** 3 + y / (y @ y) ** 1.5,
    "products": lambda t, y, w: jnp.einsum("ij,j,i->i", w, y, y) + jnp.cross(y, w[0]),
    "large product": lambda t, y, w: jnp.tanh(jnp.kron(w, w) @ jnp.kron(w, w) @ jnp.tile(y, 3))[:3],
    "gradient": lambda t, y, w: jax.grad(lambda y: jnp.log1p(y @ positive(y, w) @ y))(y),
    "inner vmap": lambda t, y, w: jax.vmap(lambda row: jnp.sin(t * row) @ y)(w),
    "named inner vmap": lambda t, y, w: jax.vmap(lambda x: x * lax.psum(x, "i"), axis_name="i")(y),
    "activations": lambda t, y, w: jax.nn.softplus(w[0]) * jax.nn.relu(y) + jax.nn.softmax(y),
    "special": lambda t, y, w: jax.scipy.special.gammainc(2.0, y**2) + jax.scipy.special.erf(y),
    "complex": lambda t, y, w: jnp.abs(jnp.exp(1j * y) / (w[0, 0] + 1j * t) + y),
    "fft": lambda t, y, w: jnp.fft.irfft(jnp.fft.rfft(y) ** 2, 3),
    "convolution": lambda t, y, w: jnp.convolve(y, w[0], "same"),
    "interpolation": lambda t, y, w: jnp.interp(y, jnp.array([-3.0, 0, 3]), w[1]),
    "gather": lambda t, y, w: w[jnp.argmax(y)] * y[jnp.argmin(y)] + lax.top_k(y, 2)[0][1],
    "scatter": lambda t, y, w: y.at[jnp.argmax(y)].add(t) * jnp.sort(y) + jnp.cumprod(y),
    "stencil": lambda t, y, w: jnp.diff(jnp.pad(y, 1), 2) + jnp.roll(y, 1)[::-1],
    "cond": lambda t, y, w: lax.cond(y[0] > 0, lambda: y * jnp.sqrt(y[0]), lambda: w @ y),
    "switch": lambda t, y, w: lax.switch(jnp.argmax(y), [jnp.sin, jnp.cos, jnp.exp], y),
    "scan": lambda t, y, w: lax.scan(lambda x, row: (jnp.sin(x * row), x @ row), y, w)[1],
    "checkpoint": lambda t, y, w: jax.checkpoint(lambda y: jnp.sin(w @ y))(y),
    "random": lambda t, y, w: y * normal(t),
    "linear solve": lambda t, y, w: jnp.linalg.solve(positive(y, w), y),
    "eigenvalues": lambda t, y, w: jnp.linalg.eigvalsh(positive(y, w)),
    "inverse of a parameter": lambda t, y, w: jnp.linalg.inv(w) @ y,
    "sparse": lambda t, y, w: (w[0, 0] * BAND) @ y + (t * BAND) @ y,
    "reference": lambda t, y, w: in_place(y, w),
    "error_if": lambda t, y, w: w @ eqx.error_if(y, y[0] > 99, "too large"),
    "error_if in a rule": lambda t, y, w: guarded_slope(y),
    "lineax": lambda t, y, w: lx.linear_solve(lx.MatrixLinearOperator(positive(y, w)), y).value,
    "optimistix": lambda t, y, w: root(y, 1 + w[0, 0] ** 2),
    "custom_vjp": lambda t, y, w: reverse_only(w @ y),
    "custom_vjp of a parameter": lambda t, y, w: reverse_only(w) @ y,
    "pure_callback": lambda t, y, w: on_host(w @ y),
    "checks": lambda t, y, w: checked(w @ y),
    "ordered callback": lambda t, y, w: printed(w @ y),
}

# For these constructs, plain JAX has no reverse derivative or is slow to compile one.
OTHERS = {
    "while": lambda t, y, w: halvings(w @ y),
    "io_callback": lambda t, y, w: from_host(w @ y),
    "diffrax": lambda t, y, w: inner_solve(y, w[0, 0]),
    "custom_vmap": lambda t, y, w: own_batching(w @ y),
}
