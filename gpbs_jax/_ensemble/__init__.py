"""Running many members at once: in SIMD lanes, in chunks and across devices."""
