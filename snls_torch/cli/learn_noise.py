"""`snls learn-noise`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..equations.catalogue import EQUATIONS
from .lightning import Accelerator, Devices, Out, Resume, Seed, Steps, training


def _summary(fit: Any, out: Path) -> list[str]:
    _, low, high = (part[fit.spectrum.high > 0] for part in fit.spectrum)
    lines = [f"lam = {fit.lam:.6g}"] * (fit.lam == fit.lam and "lam" not in fit.parameters)
    lines += [f"{name} = {estimate}" for name, estimate in fit.parameters.items()]
    lines += [f"{int((low > 0.8 * high).sum())} of {len(low)} modes have an interval under 20% wide"] * bool(len(low))
    if fit.undetermined and not fit.goodness.faults:
        lines.append(f"these data cannot determine {', '.join(fit.undetermined)}")
    others = [name for name in ("parameters.csv", "potential.csv", "basis.csv") if (out / name).exists()]
    saved = f"saved {', '.join([str(out / 'spectrum.csv'), *others])}, spectrum.png and model.ckpt"
    return [*lines, f"test of fit: {fit.goodness}", saved, f"to watch: tensorboard --logdir {out}"]


def learn_noise(
    data: Annotated[
        Path, typer.Argument(help="A run, or a file with u (sample, time, x), t and x. FILE:x=T,t=Z names them.")
    ],
    out: Out,
    model: Annotated[str, typer.Option(help="free, power-law or low-rank.")] = "free",
    rank: Annotated[int, typer.Option(min=1, help="Of the low-rank model.")] = 3,
    loss: Annotated[str | None, typer.Option(help="whittle, or energy, which is the default for low-rank.")] = None,
    lam: Annotated[float | None, typer.Option(help="The cubic coefficient, if DATA lacks it. Default: 1.")] = None,
    length: Annotated[float | None, typer.Option(help="Of the torus, where x leaves it open.")] = None,
    noise: Annotated[
        str | None,
        typer.Option(help="real, complex, additive or additive-complex. Default: the run's or the equation's usual."),
    ] = None,
    learn: Annotated[
        list[str] | None, typer.Option(help="Coefficients to fit too, such as lam,dispersion,damping,potential.")
    ] = None,
    equation: Annotated[str | None, typer.Option(help=f"Of a file: {', '.join(EQUATIONS)}. Default: nls.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="The equation and its coefficients, in a config of `snls simulate`.")
    ] = None,
    dimensions: Annotated[
        int | None, typer.Option(min=1, max=3, help="Of a file's grid. Default: the config's, or 1.")
    ] = None,
    intensity: Annotated[bool, typer.Option("--intensity", help="DATA holds abs(u)^2, or only that is used.")] = False,
    initial: Annotated[
        str | None, typer.Option(help="The file of the states at t = 0, for intensities. Default: DATA's u0.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
    resume: Resume = False,
    accelerator: Accelerator = "cpu",
    devices: Devices = 1,
) -> None:
    """Learn the noise that drove some snapshots, and the coefficients of their equation."""
    with training(accelerator, devices) as options:
        from ..io.reading.config import read_config
        from ..learn.noise.fit import fit_noise
        from ..runs.observed import read_observed

        settings = (read_config(config) if config else {}) | ({"equation": equation} if equation else {})
        settings |= {"lam": lam} if settings and lam is not None else {}
        found = read_observed(data, settings, length, dimensions, intensity=intensity, initial=initial)
        if None not in (lam, found.lam) and lam != found.lam:
            typer.echo(f"snls: warning: --lam is ignored, because {data} gives lam = {found.lam:g}.", err=True)
        options |= {"noise": noise, "learn": ",".join(learn or ()), "model": model, "rank": rank, "loss": loss}
        fit = fit_noise(found, out, lam=lam, steps=steps, seed=seed, resume=resume, **options)
    if fit.module.global_rank == 0:
        typer.echo("\n".join(_summary(fit, out)))
