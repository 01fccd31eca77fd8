"""Lightning's plugins for where training runs: under SLURM, and with its folder on another file system."""

import os
from pathlib import Path
from typing import Any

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


def placed(options: dict[str, Any]) -> dict[str, Any]:
    """A trainer's options, with whatever they leave open set for this machine or job."""
    given = options.get("plugins") or []
    plugins, more = list(given) if isinstance(given, list | tuple) else [given], {}
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(AtomicCheckpoints())
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        if os.environ["SLURM_NTASKS"] != "1":
            more["num_nodes"] = int(os.environ.get("SLURM_NNODES", 1))
        elif not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
            plugins.append(LightningEnvironment())  # srun has started one process, so Lightning starts the others
    return {**more, **options, "plugins": plugins}
