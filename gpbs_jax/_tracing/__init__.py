"""Everything that reads or rewrites a jaxpr."""
