"""A Lightning trainer as the commands set it up."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger

from ...io.base.errors import blame
from ...io.base.files import exclusive
from ...io.stored.settings import Settings
from ...model.precision import require_double
from .callbacks import ConservationMonitor
from .cluster import placed, require_no_stray_checkpoint
from .data import TransitionData
from .module import Learner, read_checkpoint

CHECKPOINT, CHECKPOINT_EVERY = "model.ckpt", 50
MAY_CHANGE = ("horizon", "origin")  # an origin only labels the points, and format 1 had none


def require_unused(folder: Path, resume: bool) -> None:
    if not resume and any((folder / name).exists() for name in (CHECKPOINT, "spectrum.csv")):
        raise ValueError(f"{folder} already holds a result. Add --resume to go on, or choose another --out.")


def earlier_arguments(folder: Path) -> dict[str, Any]:
    """Those of the module whose checkpoint is there, if one is."""
    if not (path := folder / CHECKPOINT).exists():
        return {}
    with blame(path):
        return dict(read_checkpoint(path)["hyper_parameters"])


def _require_same(module: Learner, folder: Path) -> None:
    before, now = module.LATER_ARGUMENTS | earlier_arguments(folder), dict(module.hparams)
    if before.get("physics"):
        settings = Settings.stored(before["physics"]["settings"]).model_dump()
        before["physics"] = {**before["physics"], "settings": settings}
    if changed := sorted(
        key for key in before.keys() | now.keys() if before.get(key) != now.get(key) and key not in MAY_CHANGE
    ):
        raise ValueError(f"Cannot resume with other data or settings: {', '.join(changed)} changed.")


class _Progress(TQDMProgressBar):
    """One bar for all steps, because a pass over the data may be just a few."""

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        super().on_train_start()
        self.train_progress_bar.total, self.train_progress_bar.mininterval = trainer.max_steps, 0.5

    def on_train_epoch_start(self, *_: Any) -> None:
        pass

    def on_train_epoch_end(self, *_: Any) -> None:
        pass

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self.train_progress_bar.set_postfix(self.get_metrics(trainer, module), refresh=False)
        self.train_progress_bar.update(trainer.global_step - self.train_progress_bar.n)

    def init_validation_tqdm(self) -> Any:
        bar = super().init_validation_tqdm()
        bar.close()
        return bar


def train(
    module: Learner, data: TransitionData, out: Path | str | None = None, resume: bool = False, **options: Any
) -> pl.Trainer:
    """Fit for the module's `horizon` steps, with TensorBoard logs and `model.ckpt` in `out`, if that is given.

    The options go to `pytorch_lightning.Trainer`.
    """
    folder = None if out is None else Path(out)
    callbacks: list[pl.Callback] = [ConservationMonitor(), *options.pop("callbacks", ())]
    if options.get("enable_progress_bar", True):
        callbacks.append(_Progress())
    if folder:
        name = Path(CHECKPOINT).stem
        callbacks.append(
            ModelCheckpoint(folder, name, every_n_train_steps=CHECKPOINT_EVERY, enable_version_counter=False)
        )
    defaults: dict[str, Any] = {
        **{"max_steps": module.horizon, "accelerator": "cpu", "enable_model_summary": False, "num_sanity_val_steps": 0},
        **{"check_val_every_n_epoch": None, "val_check_interval": CHECKPOINT_EVERY, "log_every_n_steps": 1},
        "logger": folder is not None and TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        "enable_checkpointing": folder is not None,
    }
    trainer = pl.Trainer(callbacks=callbacks, **placed(defaults | options, folder))
    require_double(trainer.strategy.root_device)
    leads = trainer.is_global_zero
    with exclusive(folder) if folder and leads else contextlib.nullcontext():
        saved = folder / CHECKPOINT if folder and resume and (folder / CHECKPOINT).exists() else None
        if folder and leads:
            require_unused(folder, resume)
        if saved:
            _require_same(module, saved.parent)
        else:
            require_no_stray_checkpoint(trainer)
        with warnings.catch_warnings():  # the folder holds the lock
            warnings.filterwarnings("ignore", "Checkpoint directory .* is not empty")
            trainer.fit(module, data, ckpt_path=saved, weights_only=True)
        if folder:
            trainer.save_checkpoint(folder / CHECKPOINT, weights_only=False)
    return trainer
