"""python -m experiments.learning --out DIR"""

from pathlib import Path
from typing import Any

import typer

from ..common import command_for
from . import inverse, noise, surrogate

PARTS: list[Any] = [inverse.initial_state, inverse.coefficients, inverse.control, noise.low_rank, noise.spectrum]
PARTS += [noise.other_equations, noise.larger_grids, surrogate.learned_term, surrogate.coarse]
main = command_for(PARTS, Path("logs/learning"), "Run the learning experiments.")

if __name__ == "__main__":
    typer.run(main)
