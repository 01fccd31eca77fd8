"""Inverse problems, solved by L-BFGS on exact gradients."""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls

from ..common import Row, panels

GRID, SCHEME = snls.Grid(32), snls.AveragedResonance()


def minimise(loss: Callable[[], Tensor], parameters: list[Tensor], iterations: int) -> None:
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=iterations, tolerance_change=1e-16, tolerance_grad=1e-12, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)


def initial_state(iterations: int = 300) -> tuple[list[Row], Figure]:
    """From |u|^2 at ten later times, with 1% measurement noise. The phase is found up to a constant."""
    equation, truth = snls.SNLS(GRID), snls.initial.smooth(GRID, 2.0, seed=3)

    def intensities(u0: Tensor) -> Tensor:
        u = snls.solve(equation, u0, 0.5, 0.01, SCHEME, save_at=[0.05 * j for j in range(1, 11)]).u
        return u.real**2 + u.imag**2

    data = intensities(truth) + 0.01 * torch.randn(10, GRID.n, generator=torch.Generator().manual_seed(0))
    envelope = 1 / (1 + (GRID.k / 3) ** 2)  # the search goes to the low modes first
    modes = (
        torch.fft.fft(data[0].clamp(min=0).sqrt(), norm="forward") / envelope * (GRID.k.abs() < 4)
    ).requires_grad_()

    def state() -> Tensor:
        return torch.fft.ifft(envelope * modes, norm="forward")

    minimise(lambda: (intensities(state()) - data).square().mean(), [modes], iterations)
    found = state().detach() * torch.sgn(torch.vdot(state().detach(), truth))
    figure, axes = panels(2)
    figure.colorbar(axes[0].pcolormesh(GRID.x, 0.05 * torch.arange(1, 11), data, cmap="magma"))
    axes[0].set(xlabel="x", ylabel="t", title="the data: |u|²")
    for shade, (name, part) in enumerate({"Re": torch.real, "Im": torch.imag}.items()):
        axes[1].plot(GRID.x, part(truth), f"C{shade}", GRID.x, part(found), f"C{shade}o", markersize=3)[0].set_label(
            name
        )
    axes[1].set(xlabel="x", title="u(0): true (lines) and found (dots)")
    axes[1].legend()
    return [{"error": float((found - truth).norm() / truth.norm())}], figure


def coefficients(iterations: int = 100) -> tuple[list[Row], Figure]:
    """lam and V(x) from 16 trajectories whose noise is recorded, made by another scheme and measured to 1%."""
    u0, times = snls.initial.smooth(GRID, 2.0, 16), [0.1, 0.2, 0.3, 0.4]
    path, noise = snls.BrownianPath().record(GRID, 0.4, 1e-3, 16), snls.RealNoise(kappa=0.5)
    truth = 2 * torch.exp(3 * torch.cos(GRID.x - 2) - 3) - torch.sin(2 * GRID.x)
    data = snls.solve(snls.SNLS(GRID, -0.8, noise, truth), u0, 0.4, 1e-3, snls.GaussSplitting(), path, save_at=times).u
    data = data + 0.01 * torch.randn(data.shape, dtype=data.dtype, generator=torch.Generator().manual_seed(0))
    equation = snls.SNLS(GRID, torch.nn.Parameter(torch.zeros(()).double()), noise, torch.nn.Parameter(0 * truth))

    def loss() -> Tensor:
        return (snls.solve(equation, u0, 0.4, 0.01, SCHEME, path, save_at=times).u - data).abs().square().mean()

    minimise(loss, list(equation.parameters()), iterations)
    lam, potential = equation.lam.item(), equation.potential.detach()
    figure, (axis,) = panels(1)
    axis.plot(GRID.x, truth, "k:", GRID.x, potential, "C0.")
    axis.legend(["true", "found"])
    axis.set(xlabel="x", ylabel="V", title=f"lam = {lam:.4f} (true: -0.8)")
    return [
        {"lam error": abs(lam / -0.8 - 1), "potential error": float((potential - truth).norm() / truth.norm())}
    ], figure


def control(iterations: int = 60) -> tuple[list[Row], Figure]:
    """A potential, piecewise constant in time, that gathers a flat state into a bump on average over the noise."""
    noise, pieces, t_end = snls.RealNoise(kappa=0.15), 10, 1.0
    target = torch.exp(2 * torch.cos(GRID.x - torch.pi)).to(torch.complex128)
    waves = torch.stack([wave(m * GRID.x) for m in (1, 2, 3) for wave in (torch.cos, torch.sin)])
    weights = torch.zeros(pieces, len(waves), dtype=torch.float64, requires_grad=True)
    equation = snls.SNLS(GRID, 1.0, noise, lambda t, x: 5 * weights[int(t / t_end * pieces)] @ waves)

    def final(samples: int, seed: int) -> Tensor:
        return snls.solve(
            equation, torch.ones(samples, GRID.n).double(), t_end, 0.02, SCHEME, snls.BrownianPath(seed)
        ).final

    def fidelity(u: Tensor) -> Tensor:
        return ((u @ target).abs() / (GRID.n**0.5 * target.norm())).square().mean()

    before = fidelity(final(512, seed=1)).item()
    minimise(lambda: 0.01 * weights.square().mean() - fidelity(final(32, seed=0)), [weights], iterations)
    u = final(512, seed=1).detach()  # on paths that the search has not seen
    figure, axes = panels(2)
    figure.colorbar(
        axes[0].pcolormesh(GRID.x, (torch.arange(pieces) + 0.5) / pieces, 5 * weights.detach() @ waves, cmap="RdBu_r")
    )
    axes[0].set(xlabel="x", ylabel="t", title="the control V(t, x)")
    axes[1].plot(GRID.x, u.abs().square().mean(0), GRID.x, GRID.n * (target.abs() / target.norm()) ** 2, "k:")
    axes[1].legend(["mean |u|² at the end", "target"])
    axes[1].set(xlabel="x")
    return [{"fidelity without control": before, "fidelity": float(fidelity(u))}], figure
