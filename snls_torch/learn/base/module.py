"""What the Lightning modules share."""

import math
import sys
from pathlib import Path
from typing import Any, ClassVar

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import HalfPrecision

from ...equations.snls import SNLS
from ...io.formats.containers import load_tensors
from ...model.messages import warn

FORMAT_VERSION = 6


def warn_of_other_lightning(made: object) -> None:
    """The two packages have the same code, but each refuses the other's classes without saying why."""
    if "lightning.pytorch" in sys.modules:
        warn(
            f"{type(made).__name__} is built on the package pytorch_lightning, and lightning.Trainer refuses it. "
            "Use pytorch_lightning.Trainer, or snls.learn.train."
        )


class Learner(pl.LightningModule):
    """Adam with a cosine decay over `horizon` steps, and checkpoints that hold only tensors and plain values."""

    LATER_ARGUMENTS: ClassVar[dict[str, Any]] = {}  # what a checkpoint that lacks them was trained with

    def __init__(self, learning_rate: float, horizon: int) -> None:
        super().__init__()
        warn_of_other_lightning(self)
        self.learning_rate, self.horizon = learning_rate, horizon

    def setup(self, stage: str) -> None:
        if isinstance(self.trainer.precision_plugin, HalfPrecision):
            raise ValueError(
                f"The precision {self.trainer.precision} would round the equation and its noise. "
                "Use 32, 64 or bf16-mixed."
            )

    def parameter_groups(self) -> Any:
        return self.parameters()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameter_groups(), self.learning_rate, betas=(0.9, 0.99), eps=1e-12)
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: 0.505 + 0.495 * math.cos(math.pi * min(1, step / self.horizon))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["snls_torch"] = {"format_version": FORMAT_VERSION, "module": type(self).__name__}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format(checkpoint)


class Propagator(Learner):
    """A learner whose `forward` takes states `t_end` further under `equation`."""

    equation: SNLS
    t_end: float


def check_format(checkpoint: Any) -> None:
    if not isinstance(checkpoint, dict) or "snls_torch" not in checkpoint:
        raise ValueError("This is not a checkpoint of an snls_torch module.")
    if (version := checkpoint["snls_torch"]["format_version"]) > FORMAT_VERSION:
        raise ValueError(f"This checkpoint has format {version}, from a newer snls_torch. Upgrade to load it.")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """With the module's arguments as it takes them today."""
    checkpoint = load_tensors(path)
    check_format(checkpoint)
    arguments = checkpoint.get("hyper_parameters", {})
    if checkpoint["snls_torch"]["format_version"] <= 5 and arguments.pop("learn_lam", False):
        names = arguments.get("learn", [])
        arguments["learn"] = names if "lam" in names else ["lam", *names]  # the order of the optimiser's state
    return checkpoint
