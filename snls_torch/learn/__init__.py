"""Learning with Lightning. The names in `__init__.pyi` load on first use; losses and models need no Lightning."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
