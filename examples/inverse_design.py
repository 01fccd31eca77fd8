"""Which phase plate makes a noisy, nonlinear beam gather in two spots? Gradients through the solver design it."""

import matplotlib.pyplot as plt
import torch

import snls_torch as snls

grid = snls.Grid(128, length=40, origin=-20)
equation = snls.SNLS(grid, lam=-1.0, noise=snls.RealNoise(snls.spectra.Gaussian(correlation_length=3.0), kappa=0.1))
beam = torch.exp(-((grid.x / 6) ** 2))
wanted = sum(1 / torch.cosh(1.5 * (grid.x - centre)) ** 2 for centre in (-6, 4))
wanted = wanted * beam.square().sum() / wanted.sum()

bumps = torch.exp(-((grid.x - torch.arange(-12, 13)[:, None]) ** 2) / 2)
weights = torch.zeros(len(bumps), dtype=torch.float64, requires_grad=True)
layer = snls.SNLSLayer(equation, t_end=2.0, dt=0.02, scheme=snls.GaussSplitting())  # fresh noise in each call
optimizer = torch.optim.Adam([weights], lr=0.05)
for _ in range(200):
    optimizer.zero_grad()
    intensity = layer((beam * torch.exp(1j * (weights @ bumps))).expand(8, -1)).abs() ** 2
    (intensity - wanted).square().mean().backward()
    optimizer.step()

t, shaped = torch.arange(101, dtype=torch.float64) / 50, beam * torch.exp(1j * (weights.detach() @ bumps))
unseen = snls.solve(equation, shaped.expand(16, -1), 2.0, 0.02, path=snls.BrownianPath(seed=1), save_at=t).u.abs() ** 2

figure, (history, end) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(history.pcolormesh(grid.x, t, unseen[0], cmap="magma"), label="|u|²")
history.set(xlabel="x", ylabel="t", xlim=(-15, 15))
end.plot(grid.x, unseen[:, -1].T, "C0", alpha=0.3)
end.plot(grid.x, wanted, "k:", label="wanted")
end.set(xlabel="x", xlim=(-15, 15), title="at t = 2, on 16 paths that it has not seen")
end.legend()
figure.savefig("inverse_design.png")
