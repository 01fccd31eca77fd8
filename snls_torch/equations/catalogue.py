"""The equations by name. A line here gives an equation its flag, its runs and its tests. Torch is not imported."""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    module: str
    kind: str  # the class in it
    keys: tuple[str, ...]  # the settings that are its arguments
    defaults: dict[str, Any]  # of any settings, where they differ from the usual ones

    def load(self) -> Any:
        return getattr(importlib.import_module(f"{__package__}.{self.module}"), self.kind)


_GENTLE = {"noise": "additive", "kappa": 0.2, "initial": "smooth"}
TERMS = ("damping", "source", "nonlinearity", "quintic", "raman", "self_steepening")
_WIDER = ("lam", "lam_profile", "potential", "dispersion", *TERMS)
EQUATIONS = {
    "nls": Entry("snls", "SNLS", _WIDER, {}),
    "manakov": Entry("coupled", "CoupledSNLS", (*_WIDER, "coupling", "fields"), {}),
    "kdv": Entry("kdv", "KdV", ("lam",), _GENTLE | {"lam": 6.0, "scheme": "midpoint", "dt": 1e-4, "t_end": 0.5}),
    "wave": Entry("wave", "Wave", ("lam", "mass"), _GENTLE | {"scheme": "gauss-splitting", "dt": 5e-3, "t_end": 8.0}),
    "gross-pitaevskii": Entry(
        "gross_pitaevskii",
        "GrossPitaevskii",
        ("g", "potential", "mu", "gamma", "temperature", "cutoff"),
        {"noise": "none", "initial": "smooth", "scheme": "gauss-splitting"},
    ),
}
_SYNONYMS = {word: name for name, entry in EQUATIONS.items() for word in (entry.module, entry.kind.lower())} | {
    "gpe": "gross-pitaevskii"
}


def equation_name(spelling: Any) -> str:
    name = str(spelling).lower()
    return _SYNONYMS.get(name.replace("-", "").replace("_", ""), name)


def defaults_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the equation that some settings name."""
    entry = EQUATIONS.get(equation_name(settings.get("equation")))
    return entry.defaults if entry else {}
