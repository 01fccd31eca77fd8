"""Watching conservation during training."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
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

    They are taken in float64, over all processes, on the training batches whose number is a multiple of `every`.
    Calls under `torch.func` are left out.
    """

    def __init__(self, every: int = 10) -> None:
        warn_of_other_lightning(self)
        self.every = every
        self._watches = contextlib.ExitStack()
        self._drifts: dict[str, list[Tensor]] = {}

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        self._drifts = {}
        if trainer.global_step % self.every == 0:
            for part in module.modules():
                if isinstance(part, SNLSLayer | Propagator):
                    self._watches.enter_context(self._watching(part))

    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        self._watches.close()
        for name, drifts in self._drifts.items():
            module.log(name, torch.stack(drifts).max(), batch_size=1, sync_dist=True, reduce_fx="max")

    def on_exception(self, *_: Any) -> None:
        self._watches.close()

    @contextlib.contextmanager
    def _watching(self, layer: SNLSLayer | Propagator) -> Iterator[None]:
        """This wraps `forward`, since a hook would also see what a strategy sends through the module's call.

        DDP sends the whole `training_step` that way, from the batch to the loss.
        """
        forward = layer.forward
        state_name = next(iter(inspect.signature(forward).parameters))

        @functools.wraps(forward)
        def watched(*arguments: Any, **keywords: Any) -> Tensor:
            after = forward(*arguments, **keywords)
            self._measure(layer, arguments[0] if arguments else keywords[state_name], after)
            return after

        is_replaced_already = "forward" in vars(layer)
        vars(layer)["forward"] = watched
        try:
            yield
        finally:
            if is_replaced_already:
                vars(layer)["forward"] = forward
            else:
                del vars(layer)["forward"]

    @torch.compiler.disable
    @torch.no_grad()
    def _measure(self, layer: SNLSLayer | Propagator, before: Tensor, after: Tensor) -> None:
        if torch._C._are_functorch_transforms_active():  # their tensors cannot leave them
            return
        equation = layer.equation
        after = widened(after)
        first = invariants(torch.as_tensor(before).to(after).expand_as(after), equation, 0.0)
        last = invariants(after, equation, layer.t_end)
        for name in sorted(equation.conserved):
            scale = torch.where(first[name] == 0, 1, first[name]) if name in RELATIVE else 1
            self._drifts.setdefault(f"drift/{name}", []).append(((last[name] - first[name]) / scale).abs().max())
