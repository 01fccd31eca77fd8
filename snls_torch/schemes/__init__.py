"""The time-stepping schemes, their tableaux and the fixed-point iteration."""

from . import tableaux

__all__ = ["tableaux"]
