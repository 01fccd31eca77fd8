"""Watching conservation during training."""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from ...equations.observables import energy, mass
from ...solver.layer import SNLSLayer
from .module import Propagator, warn_of_other_lightning


class ConservationMonitor(pl.Callback):
    """Logs `drift/mass` and `drift/energy`: the largest relative change across any `SNLSLayer` or surrogate.

    They are taken in float64, on the training batches whose number is a multiple of `every`.
    """

    def __init__(self, every: int = 10) -> None:
        warn_of_other_lightning(self)
        self.every, self._hooks = every, list[Any]()
        self._drifts: dict[str, list[Tensor]] = {}

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        if trainer.global_step % self.every == 0:
            watched = [part for part in module.modules() if isinstance(part, SNLSLayer | Propagator)]
            self._hooks = [part.register_forward_hook(self._measure, with_kwargs=True) for part in watched]

    @torch.no_grad()
    def _measure(self, layer: Any, arguments: tuple[Any, ...], keywords: dict[str, Any], output: Tensor) -> None:
        start = arguments[0] if arguments else keywords.get("u0", keywords.get("u"))
        ends = [torch.as_tensor(u).to(torch.complex128).expand_as(output) for u in (start, output)]
        times, equation = (0.0, layer.t_end), layer.equation
        for name, (before, after) in {
            "drift/mass": [mass(u, equation.grid) for u in ends],
            "drift/energy": [energy(u, equation, t) for u, t in zip(ends, times, strict=True)],
        }.items():
            self._drifts.setdefault(name, []).append(
                ((after - before) / torch.where(before == 0, 1, before)).abs().max()
            )

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        for hook in self._hooks:
            hook.remove()
        for name, drifts in self._drifts.items():
            module.log(name, torch.stack(drifts).max(), batch_size=1)
        self._hooks, self._drifts = [], {}
