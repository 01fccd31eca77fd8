"""An equation of your own is two flows. This is Ginzburg-Landau's, in which spirals grow out of the noise."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import snls_torch as snls


class GinzburgLandau(snls.Equation):
    """du = (u + (1 + ib) laplacian u - (1 + ic) |u|^2 u) dt + kappa dW."""

    linear = ("b",)  # the coefficients of the linear flow
    any_dimension = True

    def linear_flow(self, k: tuple[Tensor, ...], t: float, c: snls.Coefficients) -> Tensor:
        return torch.exp(t * (1 - (1 + 1j * c.b) * sum(each**2 for each in k)))

    def local_flow(self, u: Tensor, part: snls.Part) -> Tensor:
        decay = torch.log(1 + 2 * part.t * (u.real**2 + u.imag**2))
        return u * torch.exp(-(1 + 1j * part.c.c) / 2 * decay)


grid = snls.Grid((128, 128), length=128)
noise = snls.AdditiveNoise(snls.spectra.Gaussian(correlation_length=4.0), kappa=0.003, complex=True)
equation = GinzburgLandau(grid, noise, b=0.0, c=1.0)
start = torch.zeros(grid.shape, dtype=torch.complex128)
early, late = snls.solve(equation, start, t_end=300.0, dt=0.1, save_at=[20, 300], watch=False).u

figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), layout="constrained")
pictures = (early.angle(), "phase at t = 20"), (late.angle(), "at t = 300"), (late.abs(), "its modulus")
for axis, (values, title), colours in zip(axes, pictures, ("twilight", "twilight", "magma"), strict=True):
    axis.imshow(values.T, origin="lower", extent=(0, 128, 0, 128), cmap=colours)
    axis.set(title=title, xlabel="x")
figure.savefig("own_equation.png")
