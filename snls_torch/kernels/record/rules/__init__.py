"""What each of torch's functions means for traced tensors. Importing this fills `table.RULES`."""

from . import activations, arithmetic, casts, comparisons, functions, shapes, sums, transforms

__all__ = ["activations", "arithmetic", "casts", "comparisons", "functions", "shapes", "sums", "transforms"]
