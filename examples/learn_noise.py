"""From snapshots alone, Lightning learns the spectrum of an additive noise, the cubic term and a damping."""

import matplotlib.pyplot as plt
import torch

import snls_torch as snls

grid, modes = snls.Grid(32), torch.arange(17, dtype=torch.float64)
phi = 0.02 + 0.1 * torch.exp(-((modes - 6) ** 2) / 8)
truth = snls.SNLS(grid, lam=1.5, noise=snls.AdditiveNoise(phi, complex=True), terms=[snls.terms.Damping(0.3)])
t = torch.arange(9, dtype=torch.float64) / 10
u = snls.solve(truth, snls.initial.rough(grid, samples=64), t_end=0.8, dt=5e-4, save_at=t, watch=False).u

# With out="logs/noise" it also writes a checkpoint, tables and TensorBoard events.
fit = snls.learn.fit_noise(snls.io.Trajectories(u, t, grid), noise="additive-complex", learn=["lam", "damping"])
print("test of fit:", fit.goodness)

figure, (spectrum, coefficients) = plt.subplots(1, 2, figsize=(9, 3.6), width_ratios=(2, 1), layout="constrained")
found, low, high = (part[:16] for part in fit.spectrum)  # the Nyquist mode has no noise
spectrum.errorbar(modes[:16], found, torch.stack([found - low, high - found]), fmt=".", capsize=3, label="learned")
spectrum.plot(modes[:16], phi[:16], "k:", label="truth")
spectrum.set(xlabel="mode", ylabel="phi", title="from 512 transitions, with 95% intervals")
spectrum.legend()
for name, true in {"lam": 1.5, "damping": 0.3}.items():
    estimate = fit.parameters[name]
    coefficients.errorbar(name, estimate.value / true, (estimate.high - estimate.value) / true, fmt="C0.", capsize=3)
coefficients.axhline(1, color="k", linestyle=":")
coefficients.set(ylabel="learned / true", xlim=(-0.5, 1.5))
figure.savefig("learn_noise.png")
