"""What a run is: the flags of `snls simulate`, the keys of its YAML config and the record in `run.h5`.

This module does not import torch, so that `--help` is quick.
"""

import difflib
import math
import re
import reprlib
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from ...equations.catalogue import EQUATIONS, defaults_of, equation_name
from ...schemes.catalogue import SCHEMES

CONFIG_VERSION = 1
MAX_N, MAX_SAMPLES, MAX_STEPS, MAX_FIELDS = 2**22, 10**9, 10**13, 1000
NAMED_DATA = ("rough", "smooth", "soliton", "plane-wave", "ground-state", "zero")
EquationName: Any = Literal[*EQUATIONS]
SchemeName: Any = Literal[*SCHEMES, "rk"]
_SYNONYMS = {entry.kind.lower(): "rk" if entry.tableau else name for name, entry in SCHEMES.items()}

_SPELLINGS = {"float32": "complex64", "float64": "complex128", "polarisation": "polarization", "itô": "ito"}


_STRICT = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)
Calculus = Literal["stratonovich", "ito"]
Polynomial = Annotated[list[float], Field(min_length=1, max_length=32)]
Size = Annotated[int, Field(ge=4, le=MAX_N)]
Length = Annotated[float, Field(gt=0)]
BY_AXIS, _AXES = ("n", "length", "origin", "mode"), Field(min_length=2, max_length=3)
STRUCTURED = ("tableau", "coupling", "lam_profile", "dispersion", "damping", "nonlinearity", "raman", "further_noises")


def _multiple_of_pi(value: Any) -> Any:
    match = re.fullmatch(r"(-?)([\d.]*) ?\*? ?(pi|π)", value) if isinstance(value, str) else None
    return float(match[1] + (match[2] or "1")) * math.pi if match else value


class FurtherNoise(pydantic.BaseModel):
    model_config = _STRICT

    noise: Literal["real", "complex", "additive", "additive-complex"]
    kappa: float = 1.0
    spectrum: str | None = None
    calculus: Calculus = "stratonovich"


class Settings(pydantic.BaseModel):
    model_config = _STRICT

    equation: EquationName = Field("nls", description="")
    n: Size | Annotated[tuple[Size, ...], _AXES] | None = Field(
        None, description="Grid points, such as 256 or 128,128. Default: those of the initial file, or 256."
    )
    length: Length | Annotated[tuple[Length, ...], _AXES] | None = Field(
        None, description="Of the torus, such as 40, 4pi or 16,8. Default: the file's, or 2pi."
    )
    origin: float | Annotated[tuple[float, ...], _AXES] | None = Field(
        None, description="The first point. Default: that of the files; with a harmonic potential, -length/2; or 0."
    )
    lam: float = Field(1.0, description="The coefficient of the nonlinear term; positive defocuses.")
    lam_profile: list[tuple[float, float]] | None = Field(
        None, min_length=1, description="Pairs [[t, factor], ...], as YAML. lam is multiplied by the line through them."
    )
    dispersion: float | Polynomial = Field(
        1.0, description="The d of d u_xx, or [c0, c1, c2, ...] for Omega(k) = c0 + c1 k + c2 k^2 + ..."
    )
    damping: float | Polynomial = Field(0.0, description="A rate, or [c0, c1, ...] for a polynomial in k.")
    source: str | None = Field(None, description="F in u_t += F: a number, such as 1.5 or 1+2j, or a file.")
    nonlinearity: Polynomial | None = Field(None, description="[c0, c1, ...]: adds that polynomial in |u|^2 to V.")
    raman: tuple[float, float, float] | None = Field(
        None, description="[fraction, tau1, tau2]. Silica has [0.18, 0.0122, 0.032], for an x in ps."
    )
    self_steepening: float = Field(0.0, description="The tau of the factor 1 - tau k on the cubic term.")
    mass: float = Field(0.0, description="That of the wave equation; or of a ground state, where 0 means 1.")
    g: float = Field(1.0, description="The interaction of gross-pitaevskii; positive repels.")
    mu: float = Field(0.0, description="The chemical potential of gross-pitaevskii.")
    temperature: float = Field(0.0, ge=0, description="Of the bath, to which gamma couples gross-pitaevskii.")
    cutoff: float | None = Field(None, gt=0, description="The largest |k| that gross-pitaevskii keeps. Default: all.")
    fields: int | None = Field(None, ge=1, le=MAX_FIELDS, description="For manakov. Default: the coupling's, or 2.")
    coupling: list[list[float]] | float | None = Field(
        None, description="For manakov: a symmetric matrix, as YAML, or one number for all between different fields."
    )
    quintic: float = Field(0.0, description="The coefficient of a further term |u|^4 u.")
    potential: str | None = Field(
        None, description="V(x): a number, a file, or harmonic:OMEGA with one or each axis's."
    )
    noise: Literal["real", "complex", "additive", "additive-complex", "basis", "polarization", "none"] = Field(
        "real", description=""
    )
    gamma: float | None = Field(
        None,
        ge=0,
        description="The damping of gross-pitaevskii. For manakov, that of polarization noise, which it implies.",
    )
    kappa: float = Field(1.0, description="The strength of the noise.")
    calculus: Calculus = Field("stratonovich", description="How a real or basis noise multiplies u.")
    further_noises: list[FurtherNoise] | None = Field(
        None, max_length=8, description="As YAML: [{noise: additive, kappa: 0.1, spectrum: 'white:4'}, ...]."
    )
    dispersion_noise: float = Field(0.0, description="The sigma of a further noise sigma u_xx o dB.")
    spectrum: str | None = Field(
        None, description="power-law:2 (the default), gaussian:LENGTH, white:CUTOFF or a file."
    )
    basis: str | None = Field(None, description="A file (rank, n) of the noise's functions. Implies basis noise.")
    covariance: str | None = Field(None, description="A file (n, n) of the noise's covariance. Implies basis noise.")
    initial: str = Field("rough", description=f"{', '.join(NAMED_DATA)}, a file, FILE:NAME or FILE:x=T,t=Z.")
    theta: float = Field(1.5, description="Rough data are in H^s for s < theta - axes/2.")
    width: float = Field(2.0, gt=0, description="The spectral width of smooth data.")
    amplitude: float = Field(1.0, gt=0, description="Scales named data; the a of a soliton.")
    mode: int | Annotated[tuple[int, ...], _AXES] = Field(1, description="Of a plane wave, such as 1 or 2,-1.")
    samples: int | None = Field(None, ge=1, le=MAX_SAMPLES, description="Default: those of the initial file, or 1.")
    seed: int = Field(0, ge=0, lt=2**64, description="Of the noise and of random data.")
    first_step: int | None = Field(
        None,
        ge=0,
        le=2**62,
        description="Of the seed's noise. Default: 0, or past what a run given as initial has used.",
    )
    dt: float = Field(1e-3, gt=0, description="The step.")
    error: float | None = Field(
        None, gt=0, lt=1, description="In place of dt: the relative error at the end. Trials choose dt, and the scheme."
    )
    max_cost: float | None = Field(
        None, gt=0, description="The most steps times samples that error may lead to. Default: 1e11 over the points."
    )
    t_end: float = Field(1.0, ge=0, description="A whole number of steps.")
    save_every: int | None = Field(None, ge=1, description="Steps between saved states. Default: about 100 in all.")
    scheme: SchemeName = Field("midpoint", description="Where the default does not apply, the best one that does.")
    tableau: dict[str, Any] | None = Field(None, description="For the scheme rk: the arguments of Tableau, as YAML.")
    tol: float | None = Field(None, gt=0, description="Of the iteration. Default: 1e-13, or 1e-6 in complex64.")
    max_iterations: int = Field(100, ge=1, le=10**6, description="A step that needs more has failed.")
    on_failure: Literal["raise", "flag"] = Field("raise", description="flag lets the other samples go on.")
    resolution: float | None = Field(None, gt=0, description="The noise's finest step; runs that share it share paths.")
    truncate: float | None = Field(None, gt=0, description="Clip the noise's normals to sqrt(2 TRUNCATE |log dt|).")
    estimate_error: bool = Field(False, description="Also run at dt/2, and report step and sampling errors.")
    estimate_space_error: bool = Field(False, description="Also run on 2n points, and report the error in space.")
    stats_only: bool = Field(False, description="Keep statistics and the last states, not every saved state.")
    record_noise: bool = Field(False, description="Store each step's noise, as training data need.")
    device: str = Field("cpu", description="A torch device, such as cuda.")
    dtype: Literal["complex128", "complex64"] = Field(
        "complex128", description="The precision; float64 and float32 mean the same."
    )
    backend: Literal["auto", "fused", "torch"] = Field("auto", description="")
    chunk: int | None = Field(
        None, ge=1, description="Samples in memory at once. Default: about half a million points."
    )

    @pydantic.field_validator(*BY_AXIS, mode="before")
    @classmethod
    def _one_or_each(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        values = re.split(r"\s*[,x]\s*", value.strip("()[] ")) if isinstance(value, str) else value
        values = values if isinstance(values, list | tuple) else [values]
        values = [*map(_multiple_of_pi, values)] if info.field_name in ("length", "origin") else values
        return values[0] if len(values) == 1 else tuple(values)

    @pydantic.field_validator("raman", mode="before")
    @classmethod
    def _three_numbers(cls, value: Any) -> Any:
        names, value = ["fraction", "tau1", "tau2"], value.split(",") if isinstance(value, str) else value
        return [value[name] for name in names] if isinstance(value, dict) and sorted(value) == names else value

    @pydantic.field_validator("equation", mode="before")
    @classmethod
    def _any_name(cls, value: Any) -> Any:
        return equation_name(value)

    @pydantic.field_validator("scheme", "noise", "calculus", "dtype", "backend", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        name = str(value).lower().replace("_", "-").removeprefix("torch.")
        name = _SPELLINGS.get(name, name)
        return _SYNONYMS.get(name.replace("-", ""), name)

    @classmethod
    def stored(cls, values: dict[str, Any]) -> Self:
        """Those of a run or a checkpoint. Format 1 had no origin and no first step, and 1 and 2 no equation."""
        return cls.parse({"origin": 0.0, "first_step": 0, **values})

    @classmethod
    def parse(cls, values: dict[str, Any]) -> Self:
        """Raise one ValueError that names the first key at fault."""
        for key in sorted(values.keys() - cls.model_fields.keys()):
            nearest = difflib.get_close_matches(key.lower(), [*cls.model_fields, "out"], 1, cutoff=0.0)[0]
            raise ValueError(f"There is no setting {key!r}. Did you mean {nearest!r}?")
        try:
            return cls(**defaults_of(values) | values)
        except pydantic.ValidationError as error:
            first, *others = error.errors()
            if first["loc"][0] in BY_AXIS and isinstance(first["input"], tuple):  # it was not meant as one number
                first = others[0] | {"msg": re.sub("^Tuple| after validation.*", "", others[0]["msg"]).strip()}
            key, cause = str(first["loc"][0]), first["msg"].removeprefix("Input ").partition(", unable")[0]
            if key in STRUCTURED[2:]:
                given, form = reprlib.repr(values[key]), cls.model_fields[key].description
                raise ValueError(f"{key} cannot be {given} ({_innermost(error)}). It takes: {form}") from None
            raise ValueError(f"{key} {cause}, not {reprlib.repr(first['input'])}.") from None


def _innermost(error: pydantic.ValidationError) -> str:
    """Of the complaints about a value that may have several forms, the one that got furthest into it."""
    fault = max(error.errors(), key=lambda one: len(one["loc"]))
    key = f"{fault['loc'][-1]}: " if fault["loc"][-1] in FurtherNoise.model_fields or "extra" in fault["type"] else ""
    return key + fault["msg"].partition(", unable")[0].lower()
