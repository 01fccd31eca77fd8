"""Watching conservation during training."""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from ...equations.observables import RELATIVE, invariants
from ...model.precision import widened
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
        equation, output = layer.equation, widened(output)
        first = invariants(torch.as_tensor(start).to(output).expand_as(output), equation, 0.0)
        last = invariants(output, equation, layer.t_end)
        for name in sorted(equation.conserved):
            scale = torch.where(first[name] == 0, 1, first[name]) if name in RELATIVE else 1
            self._drifts.setdefault(f"drift/{name}", []).append(((last[name] - first[name]) / scale).abs().max())

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        for hook in self._hooks:
            hook.remove()
        for name, drifts in self._drifts.items():
            module.log(name, torch.stack(drifts).max(), batch_size=1)
        self._hooks, self._drifts = [], {}
