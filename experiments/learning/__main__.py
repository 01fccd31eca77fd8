"""python -m experiments.learning --out DIR"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..common import write_csv
from . import inverse, noise

PARTS: list[Callable[[], Any]] = [
    inverse.initial_state,
    inverse.coefficients,
    inverse.control,
    noise.low_rank,
    noise.spectrum,
]
EXPERIMENTS = {part.__name__: part for part in PARTS}


def main(
    out: Annotated[Path, typer.Option(help="Where each experiment's CSV and PNG go.")] = Path("logs/learning"),
    only: Annotated[list[str] | None, typer.Option(help=f"One of {', '.join(EXPERIMENTS)}.")] = None,
) -> None:
    """Run the learning experiments."""
    if unknown := set(only or ()) - set(EXPERIMENTS):
        raise typer.BadParameter(f"no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}.")
    logging.disable(logging.INFO)
    out.mkdir(parents=True, exist_ok=True)
    for name in only or EXPERIMENTS:
        rows, figure = EXPERIMENTS[name]()
        write_csv(out / f"{name}.csv", rows)
        figure.savefig(out / f"{name}.png")
        for row in rows:
            print(
                f"{name}:",
                ", ".join(f"{k} {v if isinstance(v, str) else format(v, '.3g')}" for k, v in row.items()),
                flush=True,
            )


if __name__ == "__main__":
    typer.run(main)
