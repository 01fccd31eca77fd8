"""Simulate, differentiate and learn the stochastic nonlinear Schrödinger equation in PyTorch.

The public names are listed in `__init__.pyi` and load on first use, so the command line starts without torch.
"""

import sys

import lazy_loader

from .moved import Forwarder

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, Forwarder())
