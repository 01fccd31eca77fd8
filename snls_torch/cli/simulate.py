"""`snls simulate`, and `snls dataset`, which is the same with other defaults."""

import datetime
import inspect
import shlex
import typing
from pathlib import Path
from typing import Annotated, Any

import typer

from ..equations.catalogue import EQUATIONS, defaults_of
from .signals import interruptible

DATASET_DEFAULTS = {"n": 64, "samples": 256, "initial": "smooth", "scheme": "averaged", "dt": 0.01, "save_every": 10}
RAW_ARGUMENTS = {"ignore_unknown_options": True, "allow_extra_args": True, "help_option_names": []}
ALIASES = {"n": ["--points"]}  # torchrun takes --n for an abbreviation of its own flags


def _flag(name: str, field: Any, defaults: dict[str, Any]) -> inspect.Parameter:
    """Every setting is a flag. Its value stays text until `Settings` reads it, as a config's does."""
    flag = "--" + name.replace("_", "-")
    choices = typing.get_args(field.annotation) if typing.get_origin(field.annotation) is typing.Literal else ()
    default, text = defaults.get(name, field.default), field.description or ""
    if default is not None and field.annotation is not bool:
        others = [f"; for {kind}, {e.defaults[name]}" for kind, e in EQUATIONS.items() if name in e.defaults]
        text = f"{text.partition('Default:')[0]} Default: {default}{''.join(others)}."
    text = (f"One of {', '.join(choices)}. " if choices else "") + text.strip()
    option = typer.Option(flag, *ALIASES.get(name, ()), help=text, metavar="VALUE", show_default=False)
    kind: Any = Annotated[bool | None, option] if field.annotation is bool else Annotated[str | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)


def _has_axes(given: dict[str, Any]) -> bool:
    return any(mark in str(given.get("n")) for mark in ",x")


def _displaced(given: dict[str, Any]) -> set[str]:
    """A step overrides an error, and an error a step."""
    return {"dt"} if "error" in given else {"error", "max_cost"} if "dt" in given else set()


def _run(given: dict[str, Any], defaults: dict[str, Any], config: Path | None, out: Path | None, resume: bool) -> None:
    with interruptible("What was saved is kept: add --resume to go on.") as interrupted:
        from ..io.base.errors import blame
        from ..io.reading.config import parse_yaml, read_config
        from ..io.stored.run import Run, is_run
        from ..io.stored.settings import STRUCTURED
        from ..runs.team import Team

        with Team() as team:
            if team.rank:
                return team.serve()
            from ..runs.driver import simulate
            from ..runs.summary import describe

            with blame(config or ""):
                template = config if config and is_run(config) else None
            given |= {key: parse_yaml(given[key]) for key in STRUCTURED if key in given}
            written = read_config(config) if config and not template else {}
            given = {key: value for key, value in written.items() if key not in _displaced(given)} | given
            named = given.pop("out", None)
            if resume and not (out or named):
                raise ValueError("--resume needs --out, the folder of the run.")
            folder = out or Path(str(named or f"logs/{datetime.datetime.now():%Y-%m-%d_%H-%M-%S}"))
            if not template and not (resume and (folder / "run.h5").exists()):
                overruled = {*defaults_of(given), *["n"] * ("initial" in given), *_displaced(given)}
                overruled |= {"scheme"} if _has_axes(given) or "error" in given else set()
                given = {key: value for key, value in defaults.items() if key not in overruled} | given
            try:
                simulate(given, folder, team, resume, template, interrupted)
            except ConnectionError:
                raise
            except OSError as error:
                cause = error.strerror or error
                raise OSError(
                    f"Cannot write to {folder}: {cause}. What was saved is kept: add --resume to go on."
                ) from error
        with Run(folder) as run:
            typer.echo("\n".join(describe(run)))
        typer.echo(f"saved {folder / 'run.h5'} and {folder / 'summary.png'}")
        typer.echo(f"to watch: tensorboard --logdir {shlex.quote(str(folder))}")


def _parse_and_run(ctx: typer.Context, defaults: dict[str, Any]) -> None:
    """The flags are made only once the command is chosen: loading pydantic would triple the time of `snls --help`."""
    from ..io.stored.settings import Settings

    def command(
        config: Annotated[
            Path | None, typer.Option(help="A YAML file of these settings, or a run.h5 to repeat. Flags override it.")
        ] = None,
        out: Annotated[Path | None, typer.Option(help="The run's folder. Default: a new one under logs/.")] = None,
        resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in OUT, or extend it.")] = False,
        **flags: Any,
    ) -> None:
        _run({name: value for name, value in flags.items() if value is not None}, defaults, config, out, resume)

    *own, _ = inspect.signature(command).parameters.values()
    parameters = [*own, *(_flag(name, field, defaults) for name, field in Settings.model_fields.items())]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__, command.__doc__ = {p.name: p.annotation for p in parameters}, ctx.command.help
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command()(command)
    if code := typer.main.get_command(app)(ctx.args, prog_name=ctx.command_path, standalone_mode=False):
        raise typer.Exit(code)


def simulate(ctx: typer.Context) -> None:
    """Run an ensemble, and write run.h5, TensorBoard events and a summary picture."""
    _parse_and_run(ctx, {})


def dataset(ctx: typer.Context) -> None:
    """Write training data: a run.h5 with the noise of every step."""
    _parse_and_run(ctx, DATASET_DEFAULTS | {"record_noise": True})
