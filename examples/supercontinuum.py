"""A 10 kW pulse spreads over an octave in a photonic crystal fibre, that of Dudley, Genty and Coen (2006)."""

import matplotlib.pyplot as plt
import numpy as np

import snls_torch as snls
from snls_torch import optics

betas = [-11.830e-3, 8.1038e-5, -9.5205e-8, 2.0737e-10, -5.3943e-13, 1.3486e-15, -2.5495e-18, 3.0524e-21, -1.7140e-24]
fibre = optics.Fibre(835, gamma=0.11, betas=betas, raman=True, self_steepening=True, unit="m")
grid = optics.window(8192, duration=12.5)  # ps
pulse = optics.sech(grid, power=1e4, width=0.0284)

z = np.linspace(0, 0.15, 151)  # m
u = snls.solve(fibre.equation(grid), pulse, t_end=0.15, dt=2.5e-5, save_at=z).u
wavelength, decibels = optics.spectrum(u, grid, 835)
power = 10 * (u.abs() ** 2).log10()

figure, (spectral, temporal) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
seen, soon = (wavelength > 450) & (wavelength < 1350), (grid.x > -0.5) & (grid.x < 4)
spectral.pcolormesh(wavelength[seen], 100 * z, decibels[:, seen] - decibels.max(), vmin=-40, cmap="magma")
spectral.set(xlabel="wavelength, nm", ylabel="distance, cm")
picture = temporal.pcolormesh(grid.x[soon], 100 * z, power[:, soon] - power.max(), vmin=-40, cmap="magma")
temporal.set(xlabel="delay, ps")
figure.colorbar(picture, label="dB")
figure.savefig("supercontinuum.png")
