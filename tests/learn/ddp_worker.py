"""On two devices: saves the gradients of some first training steps, and then runs the commands that it is given."""

import sys
from dataclasses import replace

import pytorch_lightning as pl
import torch

import snls_torch as snls
from snls_torch import learn
from snls_torch.cli import app


class AroundALayer(pl.LightningModule):
    horizon = 2

    def __init__(self):
        super().__init__()
        noise = snls.RealNoise(torch.nn.Parameter(torch.full((9,), 0.3, dtype=torch.float64)))
        self.layer = snls.SNLSLayer(snls.SNLS(snls.Grid(16), noise=noise), 0.05, 0.01)

    def training_step(self, batch):
        return (self.layer(batch["before"]) - batch["after"]).abs().square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class AroundOtherLayers(AroundALayer):
    """The parts of a complex state are two coupled fields, then a wave, then two states of KdV."""

    def __init__(self):
        super().__init__()
        grid, noise = snls.Grid(16), snls.AdditiveNoise(self.layer.equation.noise.phi)
        self.layer, self.wave, self.kdv = (
            snls.SNLSLayer(kind(grid, noise=noise), 0.02, 0.01, snls.Strang(), backend="torch", seed=seed)
            for seed, kind in enumerate((snls.CoupledSNLS, snls.Wave, snls.KdV))
        )

    def training_step(self, batch):
        u = torch.stack([batch["before"].real, batch["before"].imag], 1)
        return self.kdv(self.wave(self.layer(u).real)).pow(4).mean()


class Gradients(pl.Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append(torch.cat([parameter.grad.ravel() for parameter in module.parameters()]))


def snapshots():
    grid, times = snls.Grid(16), torch.tensor([0, 0.05, 0.15, 0.2], dtype=torch.float64)
    u0 = snls.initial.rough(grid, samples=16)
    u = snls.solve(snls.SNLS(grid, noise=snls.RealNoise()), u0, 0.2, 0.01, save_at=times).u
    return learn.SnapshotData(snls.io.Trajectories(u, times, grid), batch_size=10)


def of_intensities():
    states = snapshots().trajectories
    u = torch.cat([states.u, states.u.flip(-1)])
    data = learn.IntensityData(replace(states, u=u.abs() ** 2, initial=u[:, 0]), batch_size=4)
    return learn.NoiseLearner(16, reference="gauss-splitting", horizon=1, noise="complex", learn=["damping"]), data


def gradients(**options):
    watcher = Gradients()
    modules = learn.NoiseLearner(16, learn=["lam"], horizon=2), AroundALayer(), AroundOtherLayers()
    for module, data in [*((module, snapshots()) for module in modules), of_intensities()]:
        trainer = learn.train(module, data, callbacks=[watcher], enable_progress_bar=False, **options)
    return watcher.seen, trainer.is_global_zero


if __name__ == "__main__":
    seen, leads = gradients(strategy="ddp", devices=2)
    if leads:
        torch.save(seen, sys.argv[1])
    for command in sys.argv[2:]:
        app([*command.split(), "--devices", "2"], standalone_mode=False)
