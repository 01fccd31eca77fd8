"""Expectations by multilevel Monte Carlo (Giles, Operations Research 56, 2008)."""
