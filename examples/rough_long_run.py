"""Rough data over a long run: at the same step, the resonance scheme keeps the energy and splitting does not."""

import matplotlib.pyplot as plt
import torch

import snls_torch as snls

grid = snls.Grid(256)
equation = snls.SNLS(grid, lam=1.0, noise=snls.RealNoise(kappa=0.02))
u0 = snls.initial.rough(grid, theta=1.5, samples=4)
t = torch.arange(0, 501, 5, dtype=torch.float64)

figure, (energies, spectra) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for scheme in (snls.Strang(), snls.AveragedResonance()):
    u = snls.solve(equation, u0, t_end=500.0, dt=2**-5, scheme=scheme, save_at=t, watch=False).u
    energies.semilogy(t, snls.energy(u, equation).mean(0), label=type(scheme).__name__)
    spectra.loglog(grid.k[1:128], torch.fft.fft(u[:, -1], norm="forward").abs().square().mean(0)[1:128])

law = snls.energy(u0, equation).mean() + t * snls.energy_growth_rate(u0, equation).mean()
energies.semilogy(t, law, "k:", label="exact mean")
energies.set(xlabel="t", ylabel="energy")
energies.legend()
spectra.loglog(grid.k[1:128], torch.fft.fft(u0, norm="forward").abs().square().mean(0)[1:128], "k:", label="t = 0")
spectra.set(xlabel="k", ylabel="spectrum at t = 500")
spectra.legend()
figure.savefig("rough_long_run.png")
