"""What a run is: the flags of `snls simulate`, the keys of its YAML config and the record in `run.h5`.

This module does not import torch, so that `--help` is quick.
"""

import difflib
import math
import re
import reprlib
from typing import Any, Literal, Self

import pydantic
from pydantic import Field

from ...equations.catalogue import EQUATIONS, defaults_of, equation_name
from ...schemes.catalogue import SCHEMES

CONFIG_VERSION = 1
MAX_N, MAX_SAMPLES, MAX_STEPS, MAX_FIELDS = 2**22, 10**9, 10**13, 1000
EquationName: Any = Literal[*EQUATIONS]
SchemeName: Any = Literal[*SCHEMES, "rk"]
_SYNONYMS = {entry.kind.lower(): "rk" if entry.tableau else name for name, entry in SCHEMES.items()}

_SPELLINGS = {"float32": "complex64", "float64": "complex128", "polarisation": "polarization"}


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    equation: EquationName = Field("nls", description="")
    n: int | None = Field(None, ge=4, le=MAX_N, description="Grid points. Default: those of the initial file, or 256.")
    length: float | None = Field(
        None, gt=0, description="Of the torus, such as 40 or 4pi. Default: the file's, or 2pi."
    )
    origin: float | None = Field(None, description="The first point. Default: that of the files, or 0.")
    lam: float = Field(1.0, description="The coefficient of the nonlinear term; positive defocuses.")
    mass: float = Field(0.0, description="That of the wave equation.")
    fields: int | None = Field(None, ge=1, le=MAX_FIELDS, description="For manakov. Default: the coupling's, or 2.")
    coupling: list[list[float]] | float | None = Field(
        None, description="For manakov: a symmetric matrix, as YAML, or one number for all between different fields."
    )
    quintic: float = Field(0.0, description="The coefficient of a further term |u|^4 u.")
    potential: str | None = Field(None, description="V(x): a number or a file.")
    noise: Literal["real", "complex", "additive", "additive-complex", "basis", "polarization", "none"] = Field(
        "real", description=""
    )
    gamma: float | None = Field(None, ge=0, description="Of polarisation-mode dispersion. Implies polarization noise.")
    kappa: float = Field(1.0, description="The strength of the noise.")
    spectrum: str | None = Field(
        None, description="power-law:2 (the default), gaussian:LENGTH, white:CUTOFF or a file."
    )
    basis: str | None = Field(None, description="A file (rank, n) of the noise's functions. Implies basis noise.")
    covariance: str | None = Field(None, description="A file (n, n) of the noise's covariance. Implies basis noise.")
    initial: str = Field("rough", description="rough, smooth, soliton, plane-wave, a file, FILE:NAME or FILE:x=T,t=Z.")
    theta: float = Field(1.5, description="Rough data are in H^s for s < theta - 1/2.")
    width: float = Field(2.0, gt=0, description="The spectral width of smooth data.")
    amplitude: float = Field(1.0, gt=0, description="Scales named data; the a of a soliton.")
    mode: int = Field(1, description="The mode number of a plane wave.")
    samples: int | None = Field(None, ge=1, le=MAX_SAMPLES, description="Default: those of the initial file, or 1.")
    seed: int = Field(0, ge=0, lt=2**64, description="Of the noise and of random data.")
    first_step: int | None = Field(
        None,
        ge=0,
        le=2**62,
        description="Of the seed's noise. Default: 0, or past what a run given as initial has used.",
    )
    dt: float = Field(1e-3, gt=0, description="The step.")
    t_end: float = Field(1.0, ge=0, description="A whole number of steps.")
    save_every: int | None = Field(None, ge=1, description="Steps between saved states. Default: about 100 in all.")
    scheme: SchemeName = Field("midpoint", description="")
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

    @pydantic.field_validator("length", "origin", mode="before")
    @classmethod
    def _multiple_of_pi(cls, value: Any) -> Any:
        match = re.fullmatch(r"(-?)([\d.]*) ?\*? ?(pi|π)", value) if isinstance(value, str) else None
        return float(match[1] + (match[2] or "1")) * math.pi if match else value

    @pydantic.field_validator("equation", mode="before")
    @classmethod
    def _any_name(cls, value: Any) -> Any:
        return equation_name(value)

    @pydantic.field_validator("scheme", "noise", "dtype", "backend", mode="before")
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
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Input ").partition(", unable")[0]
            raise ValueError(f"{first['loc'][0]} {cause}, not {reprlib.repr(first['input'])}.") from None
