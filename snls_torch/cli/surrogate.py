"""`snls surrogate train` and `snls surrogate evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .lightning import Accelerator, Devices, Out, Resume, Seed, Steps, training

app = typer.Typer(help="Train and evaluate surrogates of the solver.", no_args_is_help=True, rich_markup_mode=None)
Data = Annotated[Path, typer.Argument(help="What `snls dataset` wrote, or a YAML config of it to simulate on the fly.")]


def _data(path: Path, batch_size: int = 32, seed: int = 0) -> Any:
    from ..io.reading.config import read_config
    from ..learn.surrogates.driven_data import SimulatedData, StoredData
    from .simulate import DATASET_DEFAULTS

    if path.suffix in (".yaml", ".yml"):
        return SimulatedData(DATASET_DEFAULTS | read_config(path), batch_size, seed)
    return StoredData(path, batch_size, seed)


def _report(model: Any, data: Any, out: Path) -> None:
    from ..learn.surrogates import evaluation

    typer.echo(evaluation.report(evaluation.evaluate(model, data), model.t_end, out))
    typer.echo(f"saved {out / 'evaluation.csv'} and evaluation.png")


@app.command()
def train(
    data: Data,
    out: Out,
    model: Annotated[
        str, typer.Option(help="local-term (the solver with a learned term), coarse (a corrected coarse one) or fno.")
    ] = "local-term",
    keep_mass: Annotated[bool, typer.Option("--keep-mass", help="Project the fno onto the initial mass.")] = False,
    points: Annotated[int | None, typer.Option(min=4, help="Of the coarse model's grid. Default: 32.")] = None,
    solver_steps: Annotated[
        int | None, typer.Option(min=1, help="In a transition. Default: the data's, or fewer for coarse.")
    ] = None,
    batch_size: Annotated[int, typer.Option(min=1, help="In total, over all processes.")] = 32,
    precision: Annotated[str, typer.Option(help="Lightning's: 32, 64 or bf16-mixed.")] = "32",
    steps: Steps = None,
    seed: Seed = 0,
    resume: Resume = False,
    accelerator: Accelerator = "cpu",
    devices: Devices = 1,
) -> None:
    """Train a surrogate, then evaluate it on trajectories that it has not seen."""
    if model not in ("local-term", "coarse", "fno"):
        raise ValueError(f"model must be local-term, coarse or fno, not {model!r}.")
    if points and model != "coarse":
        raise ValueError("--points is for --model coarse.")
    with training(accelerator, devices) as options:
        import torch

        from .. import learn
        from ..learn.surrogates.surrogate import Surrogate

        source, arguments = _data(data, batch_size, seed), dict[str, Any]({"horizon": steps} if steps else {})
        torch.manual_seed(seed)
        module: Surrogate
        if model == "fno":
            module = learn.FNOSurrogate(source.physics, solver_steps, keep_mass=keep_mass, **arguments)
        elif model == "coarse":
            module = learn.CoarseSurrogate(source.physics, solver_steps, points, **arguments)
        else:
            module = learn.LocalTermSurrogate(source.physics, solver_steps, **arguments)
        if learn.train(module, source, out, resume, precision=precision, **options).is_global_zero:
            _report(module, source, out)


@app.command()
def evaluate(
    checkpoint: Annotated[Path, typer.Argument(help="A training folder, or its model.ckpt.")],
    data: Data,
    out: Annotated[
        Path | None, typer.Option(help="Where the table and picture go. Default: the model's folder.")
    ] = None,
) -> None:
    """Report roll-out error, drifts and time beside those of the solver, the free flow and persistence."""
    from .. import learn
    from ..learn.surrogates.surrogate import Surrogate

    model = learn.load_checkpoint(checkpoint)
    if not isinstance(model, Surrogate):
        raise ValueError(f"{checkpoint} holds a {type(model).__name__}, not a surrogate.")
    _report(model, _data(data), out or (checkpoint if checkpoint.is_dir() else checkpoint.parent))
