"""What is run, and what came of it. Nothing here imports torch."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

SIZES = ("256:4096", "2048:256", "131072:1", "512x512:1")
DTYPES = ("complex64", "complex128")
STEPS = {"midpoint": 16, "strang": 64}  # of one timed call
DT = 1e-3

OURS = "ours"
OUR_TORCH = "our torch back end"
EAGER = "eager torch"
GRAPH = "CUDA graph"
JAX = "jax.jit"
PEERS = (EAGER, GRAPH, JAX)
CONTESTANTS = (OURS, OUR_TORCH, *PEERS)


class Size(NamedTuple):
    shape: tuple[int, ...]
    samples: int

    @classmethod
    def parse(cls, text: str) -> "Size":
        """From `512x512:1`."""
        points, _, samples = text.partition(":")
        numbers = [*points.split("x"), samples]
        if not all(number.isdecimal() and int(number) for number in numbers):
            raise ValueError(f"a size is POINTS:SAMPLES, as in 256:4096 or 512x512:1, not {text!r}.")
        shape = tuple(map(int, numbers[:-1]))
        if len(shape) > 3 or any(n % 2 for n in shape):
            raise ValueError(f"{text!r} must have at most three axes, each with an even number of points.")
        return cls(shape, int(samples))


class Case(NamedTuple):
    """One row of the tables of speeds."""

    scheme: str
    size: Size
    dtype: str
    gradient: bool
    steps: int

    @property
    def exists(self) -> bool:
        return self.scheme != "midpoint" or len(self.size.shape) == 1

    @property
    def labels(self) -> list[str]:
        return [self.scheme, " x ".join(f"{n:,}" for n in self.size.shape), f"{self.size.samples:,}", self.dtype]

    def __str__(self) -> str:
        mode = "with the gradient" if self.gradient else "forward"
        return "{}, {} points, batch {}, {}, {}".format(*self.labels, mode)


def cases_for(sizes: Sequence[Size]) -> list[Case]:
    """Size by size, so that every kind has been timed if the time runs out."""
    return [
        Case(scheme, size, dtype, gradient, steps)
        for size in sizes
        for scheme, steps in STEPS.items()
        for dtype in DTYPES
        for gradient in (False, True)
    ]


class Status(enum.Enum):
    PASSED = "passed"
    FAILED = "failed"
    UNFINISHED = "unfinished"  # for lack of time, memory or a package
    SKIPPED = "skipped"  # as it has no meaning on this machine


@dataclass
class Outcome:
    """Of one job. `cause` is a line, and `output` is all that the job printed."""

    status: Status
    value: Any = None
    cause: str = ""
    output: str = ""


class Timing(NamedTuple):
    seconds: float  # of the fastest call
    first_seconds: float  # of the first call, which compiles or captures
    difference: float  # from our torch back end, relative to its largest value
    ran_as: str = ""
    one_step_seconds: float | None = None


@dataclass
class Results:
    """What has not been run is None, or is absent from `timings`."""

    cases: list[Case]
    machine: Outcome | None = None
    check: Outcome | None = None
    collection: Outcome | None = None
    tests: dict[str, Outcome | None] = field(default_factory=dict)
    timings: dict[tuple[Case, str], Outcome] = field(default_factory=dict)

    def named(self) -> dict[str, Outcome | None]:
        """Every job that is due."""
        jobs = {"Describing the machine": self.machine, "snls check": self.check, "Finding the tests": self.collection}
        jobs |= self.tests
        for case in self.cases:
            if case.exists:
                jobs |= {f"{name}: {case}": self.timings.get((case, name)) for name in CONTESTANTS}
        return jobs

    @property
    def status(self) -> Status:
        found = {outcome.status if outcome else Status.UNFINISHED for outcome in self.named().values()}
        return next((status for status in (Status.FAILED, Status.UNFINISHED) if status in found), Status.PASSED)
