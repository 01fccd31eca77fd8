"""Lightning's plugins for where training runs: under SLURM, and with its folder on another file system."""

import os
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import CheckpointIO, TorchCheckpointIO
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from ...io.base import files


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes in the temporary folder and moves the file, which across file systems is a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        path = Path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.draft")
        try:
            with draft.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                files.sync(file.fileno())
            files.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def placed(options: dict[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """A trainer's options, with whatever they leave open set for this machine or job."""
    given = options.get("plugins") or []
    plugins = list(given) if isinstance(given, list | tuple) else [given]
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(AtomicCheckpoints())
    defaults: dict[str, Any] = {}
    if SLURMEnvironment.detect():
        # Lightning resumes any hpc_ckpt_N.ckpt in its root, so that must be a folder in which no job has left one.
        defaults["default_root_dir"] = (folder or Path()) / "lightning"
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        is_one_task = os.environ["SLURM_NTASKS"] == "1"  # then Lightning starts the other processes
        if not is_one_task:
            defaults["num_nodes"] = int(os.environ.get("SLURM_NNODES", 1))
        of_the_strategy = getattr(options.get("strategy"), "cluster_environment", None)
        if not any(isinstance(plugin, ClusterEnvironment) for plugin in (*plugins, of_the_strategy)):
            plugins.append(LightningEnvironment() if is_one_task else SLURMEnvironment(auto_requeue=False))
    return {**defaults, **options, "plugins": plugins}


def require_no_stray_checkpoint(trainer: pl.Trainer) -> None:
    """Under SLURM Lightning would resume it unasked. That is wanted only by one who has turned its requeueing on."""
    requeues = getattr(trainer._accelerator_connector.cluster_environment, "auto_requeue", False)
    if not SLURMEnvironment.detect() or requeues:
        return
    stray = sorted(Path(trainer.default_root_dir).glob("*hpc_ckpt_*"))
    if stray:
        raise ValueError(
            f"Under SLURM, Lightning would resume {stray[-1]} in place of this training. "
            "Move that file, or give another default_root_dir."
        )
