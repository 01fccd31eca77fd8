"""python -m experiments.learning --out DIR"""

from pathlib import Path

import typer

from ..common import command_for
from . import inverse, noise

PARTS = [inverse.initial_state, inverse.coefficients, inverse.control, noise.low_rank, noise.spectrum]
main = command_for(PARTS, Path("logs/learning"), "Run the learning experiments.")

if __name__ == "__main__":
    typer.run(main)
