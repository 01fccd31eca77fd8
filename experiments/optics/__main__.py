"""python -m experiments.optics --out DIR"""

from pathlib import Path

import typer

from ..common import command_for
from .design import design
from .jitter import jitter
from .supercontinuum import supercontinuum

main = command_for([supercontinuum, jitter, design], Path("logs/optics"), "Run the experiments on fibres.")

if __name__ == "__main__":
    typer.run(main)
