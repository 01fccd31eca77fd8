"""Under KdV a cosine breaks into solitons, which pass through each other. Noise makes each run's paths its own."""

import matplotlib.pyplot as plt
import torch

import snls_torch as snls

grid = snls.Grid(128, length=40)
noise = snls.AdditiveNoise(snls.spectra.Gaussian(correlation_length=2.0), kappa=0.05)
equation = snls.KdV(grid, lam=6.0, noise=noise)
u0 = 0.6 * torch.cos(grid.dk * grid.x).expand(8, -1)

t = torch.arange(301, dtype=torch.float64) / 10
u = snls.solve(equation, u0, t_end=30.0, dt=5e-3, save_at=t).u

figure, (history, last) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(history.pcolormesh(grid.x, t, u[0], cmap="magma"), label="u")
history.set(xlabel="x", ylabel="t")
last.plot(grid.x, u[:, 50].T, "C0", alpha=0.4)
last.plot(grid.x, u0[0], "k:", label="t = 0")
last.set(xlabel="x", title="eight paths of the noise at t = 5")
last.legend()
figure.savefig("kdv.png")
