"""The equations: their terms, their invariants and the maps that discretise them."""

from . import terms

__all__ = ["terms"]
