"""The time-stepping schemes, their tableaux and the fixed-point iteration."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["tableaux"])
