"""The `snls` command. Subcommands import torch only once they run, so that `--help` is quick."""

import atexit
import gc
import os
import sys

import typer

from .. import __version__
from . import check, learn_noise, plot, simulate, surrogate
from .messages import speaking
from .signals import Interrupted

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("simulate", context_settings=simulate.RAW_ARGUMENTS)(simulate.simulate)
app.command("plot")(plot.plot)
app.command("learn-noise")(learn_noise.learn_noise)
app.command("dataset", context_settings=simulate.RAW_ARGUMENTS)(simulate.dataset)
app.command("check")(check.check)
app.add_typer(surrogate.app, name="surrogate")


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Simulate and learn the stochastic nonlinear Schrödinger equation."""
    if version:
        typer.echo(f"snls_torch {__version__}")
        raise typer.Exit


def main() -> None:
    """Errors that a user can cause end in one message. Set SNLS_TRACEBACK=1 to see where they came from."""
    atexit.register(gc.freeze)  # Python's last collections would walk all of torch's objects, for over half a second
    try:
        with speaking():
            app()
    except Interrupted as stop:
        print(f"\nsnls: {stop}", file=sys.stderr)
        sys.exit(128 + stop.signal)
    except Exception as error:
        kinds = [kind.__name__ for kind in type(error).__mro__]  # by name, so that the solver need not be imported
        expected = isinstance(error, ValueError | OSError | MemoryError) or "ConvergenceError" in kinds
        if not expected or os.environ.get("SNLS_TRACEBACK"):
            raise
        print(f"snls: error: {str(error) or 'out of memory.'}", file=sys.stderr)
        sys.exit(1)
