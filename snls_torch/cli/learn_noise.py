"""`snls learn-noise`."""

from pathlib import Path
from typing import Annotated

import typer

from .lightning import Accelerator, Devices, Out, Resume, Seed, Steps, training


def learn_noise(
    data: Annotated[
        Path, typer.Argument(help="A run, or a file with u (sample, time, x), t and x. FILE:x=T,t=Z names them.")
    ],
    out: Out,
    model: Annotated[str, typer.Option(help="free, power-law or low-rank.")] = "free",
    rank: Annotated[int, typer.Option(min=1, help="Of the low-rank model.")] = 3,
    loss: Annotated[str | None, typer.Option(help="whittle, or energy, which is the default for low-rank.")] = None,
    lam: Annotated[float | None, typer.Option(help="The cubic coefficient, if DATA lacks it. Default: 1.")] = None,
    learn_lam: Annotated[bool, typer.Option("--learn-lam", help="Learn it too.")] = False,
    length: Annotated[float | None, typer.Option(help="Of the torus, where x leaves it open.")] = None,
    steps: Steps = None,
    seed: Seed = 0,
    resume: Resume = False,
    accelerator: Accelerator = "cpu",
    devices: Devices = 1,
) -> None:
    """Learn the covariance of the noise that drove some snapshots."""
    with training(accelerator, devices) as options:
        from ..io.reading.trajectories import read_trajectories
        from ..learn.noise.fit import fit_noise

        trajectories = read_trajectories(data, length)
        if None not in (lam, trajectories.lam) and lam != trajectories.lam:
            typer.echo(f"snls: warning: --lam is ignored, because {data} gives lam = {trajectories.lam:g}.", err=True)
        options |= {"model": model, "rank": rank, "loss": loss, "lam": lam, "learn_lam": learn_lam}
        fit = fit_noise(trajectories, out, steps=steps, seed=seed, resume=resume, **options)
    if fit.module.global_rank == 0:
        _, low, high = (part[: (trajectories.grid.n + 1) // 2] for part in fit.spectrum)
        typer.echo(f"lam = {fit.lam:.6g}" + (" (learned)" if learn_lam else ""))
        typer.echo(f"{int((low > 0.8 * high).sum())} of {len(low)} modes have an interval under 20% wide")
        typer.echo(f"test of fit: {fit.goodness}")
        typer.echo(f"saved {out / 'spectrum.csv'}, spectrum.png and model.ckpt\nto watch: tensorboard --logdir {out}")
