"""Further terms of `SNLS` and `CoupledSNLS`, one to a file. They combine freely."""

from .base import Term
from .damping import Damping
from .nonlinearity import Nonlinearity, Quintic
from .raman import Raman
from .source import Source
from .steepening import SelfSteepening

__all__ = ["Damping", "Nonlinearity", "Quintic", "Raman", "SelfSteepening", "Source", "Term"]
