"""The CPU target for grids of two and three axes: a step is a few passes over tiles that stay in the cache."""
