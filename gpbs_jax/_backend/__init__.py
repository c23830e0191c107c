"""The back end: everything that depends on JAX's internals, on the platform or on XLA.

The numerics elsewhere in the package are written for one problem, in plain JAX. This folder
prepares the user's functions for them, runs them over a batch, and connects them to `jax.grad` and
`jax.vmap`. One problem of a batch is called a *member*. Start with `jaxprs.py`, which defines the
words of JAX that the other files use.

A call of `solve` or `integrate` meets the files in this order:

1. `jit.py` looks for a program that was compiled by an earlier call.
2. `function.py` traces each of the user's functions once. `hoist.py` moves work on the parameters
   out of the function, and `rewrite.py` replaces operations that are slow on a CPU.
3. `primitive.py` presents the whole calculation to JAX as one operation, with its own rules for
   derivatives and batches. `checks.py` carries `checkify`'s errors out of that operation.
4. `lanes.py` schedules the members, and `vectorise.py` maps the numerics over those in progress.
5. `kernels.py` prepares the finished program for XLA:CPU.

The numerics can ask two more things of a user's function: how much it rounds (`dither.py`), and
between which bounds it lies (`enclosure.py`). `either.py` lets the solves for the error bars share
their compiled code, and `map.py` spreads a large batch over several devices.
"""
