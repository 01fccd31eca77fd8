"""The equations, one to a file: their protocol, terms and invariants, and the maps that discretise them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["terms"])
