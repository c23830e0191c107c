"""The back end: tracing, batching, and all that depends on the platform or on XLA."""
