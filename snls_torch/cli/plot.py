"""`snls plot`."""

from pathlib import Path
from typing import Annotated

import typer


def plot(
    run: Annotated[Path, typer.Argument(help="A run's folder, or its run.h5.")],
    out: Annotated[Path | None, typer.Option(help="Where the pictures go. Default: the run's folder.")] = None,
    sample: Annotated[int, typer.Option(help="The sample to show.")] = 0,
) -> None:
    """Draw a run's states, spectrum, conservation plots and animation."""
    from ..io.pictures.plots import plot_run
    from ..io.stored.run import Run

    with Run(run) as stored:  # standard output is the list of pictures
        typer.echo(f"read {stored.path}: {stored.description}", err=True)
    for path in plot_run(run, out, sample):
        typer.echo(path)
