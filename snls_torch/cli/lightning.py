"""What the training commands share."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from .signals import interruptible

Out = Annotated[Path, typer.Option(help="The folder for results, TensorBoard logs and model.ckpt.")]
Steps = Annotated[int | None, typer.Option(min=1, help="Training steps. The default suits most data.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the batches, the simulations and the first weights.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in OUT.")]
Devices = Annotated[int, typer.Option(min=1, help="Processes on each machine, with DDP.")]
Accelerator = Annotated[str, typer.Option(help="Lightning's: cpu, cuda, gpu or auto.")]


def _accelerator(name: str) -> str:
    """Lightning would take Apple's MPS for `auto`, which has no float64."""
    import torch

    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return name if name != "gpu" else "mps" if torch.backends.mps.is_available() else "cuda"


@contextlib.contextmanager
def training(accelerator: str, devices: int) -> Iterator[dict[str, Any]]:
    """Yields the trainer's options. Lightning's advice is not shown."""
    with interruptible("Add --resume to go on from the last checkpoint."), warnings.catch_warnings():
        import pytorch_lightning  # noqa: F401

        from ..runs.simulation import make_device

        make_device(accelerator := _accelerator(accelerator))
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.ERROR)
            warnings.filterwarnings("ignore", module=name)
        yield {"accelerator": accelerator, "devices": devices, "strategy": "ddp" if devices > 1 else "auto"}
