"""python -m experiments.gpu_report"""

import os
import signal
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

from .markdown import verdict
from .plan import SIZES, Size, Status, cases_for
from .session import NoGpu, Session

EXIT_STATUS = {Status.PASSED: 0, Status.FAILED: 1, Status.UNFINISHED: 3}
NO_GPU = 2
INTERRUPTED = 130
PROCESSES = min(6, os.cpu_count() or 1)


def main(
    out: Annotated[Path | None, typer.Option(help="The report. By default a new file in logs.", dir_okay=False)] = None,
    seconds: Annotated[float, typer.Option(help="The time for everything.", min=1, max=1e6)] = 450,
    size: Annotated[list[str] | None, typer.Option(help=f"POINTS:SAMPLES, instead of {', '.join(SIZES)}.")] = None,
    tests: Annotated[str, typer.Option(help="Only the tests that match this, as for pytest -k.")] = "",
    processes: Annotated[int, typer.Option(help="How many tests share the GPU.", min=1)] = PROCESSES,
) -> None:
    """Run `snls check` and the tests that need a GPU, time the solver beside its peers, and write one report.

    It exits with 0 if all passed, 1 if anything failed, 2 if it could not begin, and 3 if something is unfinished.
    """
    try:
        sizes = [Size.parse(text) for text in size or SIZES]
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--size") from None
    out = (out or Path("logs", time.strftime("gpu-report-%Y-%m-%d_%H-%M-%S.md"))).expanduser()
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()
    except OSError as error:
        raise typer.BadParameter(f"cannot write in {out.parent}: {error.strerror}.", param_hint="--out") from None
    session = Session(cases_for(list(dict.fromkeys(sizes))), out, seconds)
    try:
        session.run(tests, processes)
    except NoGpu as machine:
        typer.echo(f"{machine}\n\nThere is nothing to report, since torch finds no CUDA device.", err=True)
        typer.echo("It needs an NVIDIA GPU, its driver, and a build of torch for CUDA.", err=True)
        raise typer.Exit(NO_GPU) from None
    except KeyboardInterrupt:
        session.save("was interrupted after")
        typer.echo(f"\nInterrupted. What was learned is in {out}", err=True)
        raise typer.Exit(INTERRUPTED) from None
    session.save("took")
    typer.echo(f"\n{verdict(session.results)}\nThe report is {out}")
    raise typer.Exit(EXIT_STATUS[session.results.status])


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as from a scheduler, or `timeout`
    typer.run(main)
