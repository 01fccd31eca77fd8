"""A thermal gas is cooled through its transition. Patches condense apart, and leave vortices where they meet."""

import matplotlib.pyplot as plt
import torch

import snls_torch as snls


def lowered(t: torch.Tensor, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """mu - V rises from -1 to 1 in 20 units of time."""
    return 1 - 2 * (t / 20).clamp(0, 1)


grid = snls.Grid((128, 128), length=64)
gas = snls.GrossPitaevskii(grid, g=1.0, potential=lowered, gamma=0.1, temperature=0.005, cutoff=3.0)
empty = torch.zeros(grid.shape, dtype=torch.complex128)
early, late = snls.solve(gas, empty, t_start=-20.0, t_end=80.0, dt=0.05, save_at=[35, 80]).u

figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), layout="constrained")
pictures = (early.abs() ** 2, "density at t = 35"), (late.abs() ** 2, "at t = 80"), (late.angle(), "its phase")
for axis, (values, title), colours in zip(axes, pictures, ("magma", "magma", "twilight"), strict=True):
    axis.imshow(values.T, origin="lower", extent=(0, 64, 0, 64), cmap=colours)
    axis.set(title=title, xlabel="x")
figure.savefig("quench.png")
