"""Solitons cross 2,000 km of amplified fibre. Its random birefringence sheds light into the other polarisation."""

import matplotlib.pyplot as plt
import torch

import snls_torch as snls
from snls_torch import optics

fibre = optics.Fibre(1550, gamma=1.3, loss=0.2, D=0.5, pmd=0.1)  # 0.1 ps per root of a km
link = [optics.Span(fibre, length=25, noise_figure=5)] * 80
grid = optics.window(256, duration=400.0)  # ps

launch = 1.68 * fibre.soliton_power(10.0)  # so that its mean over a span is a soliton's
train = sum(optics.sech(grid, power=launch, width=10.0, delay=delay) for delay in (-100, 0, 100))
u0 = torch.stack([train, 0 * train]).expand(32, 2, -1)  # 32 fibres, and all the light in one polarisation
power = 1e3 * optics.propagate(link, grid, u0, step=2.5, scheme=snls.GaussSplitting()).abs() ** 2  # mW

figure, (along, eye) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
picture = along.pcolormesh(grid.x, 25 * torch.arange(81), power[0, :, 1], cmap="magma")
along.set(xlabel="delay, ps", ylabel="distance, km", title="the polarisation that began dark")
figure.colorbar(picture, label="mW")
eye.plot(grid.x, power[:, -1].sum(1).T, "C0", alpha=0.25)
eye.plot(grid.x, power[0, 0].sum(0), "k:", label="sent")
eye.set(xlabel="delay, ps", ylabel="power, mW", title="received, in 32 fibres")
eye.legend()
figure.savefig("fibre_link.png")
