"""The text of a kernel, for reading or for a compiler of one's own."""

import torch

from ..equations.base import Equation
from ..kernels.cuda.target import SIZES, Cuda
from ..kernels.errors import Untraceable
from ..model.checks import positive_number
from ..model.grid import require_line
from ..model.paths import BrownianPath, RecordedPath
from ..schemes.base import Scheme
from .builder import Builders
from .problem import Problem
from .solve import check_equation, check_options


def kernel_source(
    equation: Equation,
    scheme: Scheme | None = None,
    target: str = "cuda",
    dtype: torch.dtype = torch.complex128,
    *,
    backward: bool = False,
    dt: float = 1e-3,
    path: BrownianPath | RecordedPath | None = None,
) -> str:
    """The file that `solve` would compile for this equation and scheme. It needs no header, and no GPU to make.

    Args:
        dtype: for a real equation it gives just the precision, and may be real.
        backward: the kernel of the gradient, in the state and in every coefficient.
        dt: numbers are arguments of a kernel, so this matters only where a scheme's code depends on it.
        path: a `RecordedPath` gives a kernel that reads its noise. The default draws it.
    """
    check_equation(equation)
    check_options(scheme, path, {})
    if target != "cuda":
        raise ValueError(f'target must be "cuda", not {target!r}. The CPU kernels go straight to machine code.')
    if dtype not in (torch.complex64, torch.complex128, *[torch.float32, torch.float64] * (not equation.is_complex)):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype!r}.")
    if (n := require_line(equation.grid, "A CUDA kernel").n) not in SIZES:
        raise ValueError(f"There are CUDA kernels for powers of two from {SIZES[0]} to {SIZES[-1]}, not for n = {n}.")
    u = torch.zeros(equation.shape, dtype=dtype if equation.is_complex else dtype.to_real(), device="cpu")
    path = path or BrownianPath()
    problem = Problem(equation, u, scheme, path, path.t_start, positive_number(dt, "dt"), 1)
    wanted = tuple(problem.inputs(u, 0, 1))
    try:
        variant = ("backward", wanted, problem.step.invertible) if backward else ("forward",)
        return Builders(problem, Cuda()).get(*variant).kernel.program.text
    except Untraceable as error:
        raise ValueError(f"A step of {type(problem.scheme).__name__} uses {error}, which has no kernel.") from None
