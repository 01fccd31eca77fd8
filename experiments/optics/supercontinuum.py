"""The supercontinuum of Dudley, Genty and Coen (Reviews of Modern Physics 78, 2006)."""

import dataclasses
import importlib.util

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls
from snls_torch import optics

from ..benchmarks.fibre_peer import SampledRaman, gnlse
from ..common import Row, panels

BETAS = [-11.830e-3, 8.1038e-5, -9.5205e-8, 2.0737e-10, -5.3943e-13, 1.3486e-15, -2.5495e-18, 3.0524e-21, -1.7140e-24]
FIBRE = optics.Fibre(835, gamma=0.11, betas=BETAS, raman=True, self_steepening=True, unit="m")
GRID, LENGTH = optics.window(8192, 12.5), 0.15
PULSE = optics.sech(GRID, power=1e4, width=0.0284)
SHOTS, STEPS, BAND = 20, 12_000, (400, 1400)


def _gaps(case: str, ours: Tensor, theirs: Tensor) -> Row:
    """Of the fields, and of the spectra where ours is within 40 dB of its peak."""
    a, b = (optics.spectrum(u, GRID, 835).values for u in (ours, theirs))
    gaps, distance = (a - b)[a > a.max() - 40].abs(), float((ours - theirs).norm() / ours.norm())
    return {"case": case, "L2": distance, "most dB": float(gaps.max()), "rms dB": float(gaps.square().mean().sqrt())}


def supercontinuum() -> tuple[list[Row], Figure]:
    """Beside the package gnlse, if that is installed."""
    equation, z = FIBRE.equation(GRID), np.linspace(0, LENGTH, 201)
    u = snls.solve(equation, PULSE, LENGTH, LENGTH / STEPS, save_at=z).u
    shots = snls.solve(equation, optics.with_shot_noise(PULSE, GRID, 835, SHOTS), LENGTH, 2 * LENGTH / STEPS).final
    (wavelength, decibels), kept = optics.spectrum(u, GRID, 835), snls.invariants(u[::200], equation)
    changes = {f"change of the {name}": float(kept[name][1] / kept[name][0] - 1) for name in ("photon_number", "mass")}
    figure, (spectral, temporal, last, alike) = panels(2, 2)
    seen, soon = (wavelength > BAND[0]) & (wavelength < BAND[1]), (GRID.x > -0.5) & (GRID.x < 4)
    power = 10 * (u.abs() ** 2).log10()
    for axis, x, values, name in (
        (spectral, wavelength[seen], decibels[:, seen], "wavelength, nm"),
        (temporal, GRID.x[soon], power[:, soon], "delay, ps"),
    ):
        picture = axis.pcolormesh(x, 100 * z, values - values.max(), vmin=-40, cmap="magma")
        axis.set(xlabel=name, ylabel="distance, cm")
    figure.colorbar(picture, ax=temporal, label="dB")
    last.plot(wavelength[seen], decibels[-1, seen], label="snls_torch")
    rows: list[Row] = [changes]
    if importlib.util.find_spec("gnlse"):
        exact, own = (torch.from_numpy(gnlse(FIBRE, GRID, PULSE, LENGTH, 1e-8, flag)()) for flag in (True, False))
        like_own = dataclasses.replace(FIBRE, raman=SampledRaman()).equation(GRID)
        rows += [
            _gaps("the exact response in both", u[-1], exact),
            _gaps("that of gnlse in both", snls.solve(like_own, PULSE, LENGTH, LENGTH / STEPS).final, own),
            _gaps("each with its own", u[-1], own),
        ]
        last.plot(wavelength[seen], optics.spectrum(exact, GRID, 835).values[seen], "k:", label="gnlse")
    last.set(xlabel="wavelength, nm", ylabel="dB above 1 pJ/nm", ylim=(-55, 22))
    last.legend(ncols=2, loc="upper center")
    alike.plot(wavelength[seen], optics.coherence(shots, GRID, 835).values[seen])
    alike.set(xlabel="wavelength, nm", ylabel=f"coherence of {SHOTS} shots", ylim=(0, 1.05))
    return rows, figure
