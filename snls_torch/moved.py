"""Modules under the names that release 0.1 gave them, for programs and pickles that use those."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FOLDERS = {
    ("maps", "equations.maps"): "bands general resonance rotation spectral",
    ("model", "equations"): "observables",
    ("io", "io.base"): "errors limits naming",
    ("io", "io.formats"): "containers matlab text",
    ("io", "io.pictures"): "board plots",
    ("io", "io.reading"): "coefficients config coordinates fields states trajectories",
    ("io", "io.stored"): "layout run settings store",
    ("learn", "learn.base"): "callbacks data losses module training",
    ("learn", "learn.noise"): "calibration covariances intervals response statistics",
    ("learn", "learn.surrogates"): "driven_data evaluation fno local_term surrogate",
}
MOVED = {
    "maps": "equations.maps",
    "model.equation": "equations.snls",
    "learn.noise_fit": "learn.noise.fit",
    "learn.noise_learner": "learn.noise.learner",
    **{f"{old}.{name}": f"{new}.{name}" for (old, new), names in _FOLDERS.items() for name in names.split()},
}


class Forwarder:
    """A finder and loader for `sys.meta_path`. An old name gives the very module that the new one does."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader, loader_state=MOVED[old]) if package == __package__ and old in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{module.__spec__.loader_state}")
