"""The energy of a Schrödinger equation on the sphere of a given mass: its slope, metric and preconditioner."""

import math
from typing import Any

import torch
from torch import Tensor

from ..equations.maps.spectral import wave_vector
from ..equations.schrodinger import Schrodinger
from ..model.checks import batch_shape, coefficient, host_any
from ..model.fourier import each_axis, mirrored
from ..model.grid import arguments
from ..model.real_fields import real_field


class Landscape:
    """The energy as a function of real states of unit norm, (*batch, *shape), which `mass` scales."""

    def __init__(self, equation: Schrodinger, mass: Any, like: Tensor) -> None:
        grid, rank, named = equation.grid, len(equation.shape), equation.coefficients(like)
        self.grid, self.state_axes = grid, tuple(range(-rank, 0))
        self.equation, self.c = equation.snapshot(like), equation.against_states(named)
        each = isinstance(mass, list | tuple) and bool(equation.components)
        if each and len(mass) != equation.fields:
            raise ValueError(f"mass has {len(mass)} entries, but the equation has {equation.fields} fields.")
        masses = torch.stack(
            torch.broadcast_tensors(*[coefficient(x, "mass", like) for x in (mass if each else [mass])]), -1
        )
        if host_any(masses <= 0):
            raise ValueError(f"mass must be positive, not {float(masses.detach().min()):g}.")
        self.weight = (masses if equation.components else masses[..., 0])[(..., *[None] * grid.ndim)] / grid.cell
        self.axes = grid.dims if each else self.state_axes  # over which a norm is fixed
        potential = like.new_zeros(grid.shape) if equation.potential is None else equation.potential_values(like)
        self.potential = potential.unsqueeze(equation.row_axis) if equation.components else potential
        shapes: dict[str, tuple[int, ...]] = {
            name: x.shape[: x.ndim - equation.axes_of(name)] for name, x in named.items()
        }
        shapes |= {"the potential": potential.shape[: -grid.ndim], "mass": masses.shape[:-1]}
        self.shape = (*batch_shape(shapes), *equation.shape)
        kinetic = self.equation.kinetic(k := wave_vector(grid, like), self.c)
        kinetic = kinetic.expand(*kinetic.shape[: -grid.ndim], *grid.shape)
        at_rest, mirror = kinetic.amin(grid.dims, keepdim=True), mirrored(kinetic, grid.ndim)
        if host_any(
            (kinetic.flatten(-grid.ndim)[..., :1].view_as(at_rest) > at_rest)
            | ((kinetic - mirror).abs() > 1e-12 * kinetic.abs())
        ):
            raise ValueError("A ground state needs a dispersion that is even in k, and least at k = 0.")
        half, kept = slice(grid.shape[-1] // 2 + 1), equation.kept(k)
        self.kinetic, self.at_rest = kinetic[..., half], at_rest
        self.kept = None if kept is None else kept[..., half]
        self.gap = min(float(own.abs().flatten()[1]) for own in each_axis(k)) ** 2 * 1e-3  # of the box: a floor

    def filtered(self, multiplier: Tensor | None, u: Tensor) -> Tensor:
        """Within the modes that are kept."""
        if multiplier is None and self.kept is None:
            return u
        factor = multiplier if self.kept is None else self.kept if multiplier is None else self.kept * multiplier
        return real_field(factor * torch.fft.rfftn(u, dim=self.grid.dims), self.grid.shape)

    def _own(self, u: Tensor) -> Tensor:
        return self.equation.interaction(self.weight * u * u, self.c)

    def felt(self, u: Tensor) -> Tensor:
        return self.potential + self._own(u)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """In the metric of the scaled states."""
        return (self.weight * (a * b).sum(self.axes, keepdim=True)).sum(self.state_axes, keepdim=True)

    def tangent(self, u: Tensor, p: Tensor) -> Tensor:
        return p - (u * p).sum(self.axes, keepdim=True) * u

    def norm(self, u: Tensor) -> Tensor:
        return (u * u).sum(self.axes, keepdim=True).sqrt()

    def slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """(L - mu) u, and its kinetic part."""
        kinetic = self.filtered(self.kinetic, u)
        return self.tangent(u, kinetic + self.filtered(None, self.felt(u) * u)), kinetic

    def scale(self, u: Tensor, kinetic: Tensor) -> tuple[Tensor, Tensor]:
        """The energy that a state has above the bottom of its well, and the depth of each point above that."""
        own = self._own(u)
        height = (felt := self.potential + own) - felt.amin(self.grid.dims, keepdim=True)
        above = (u * kinetic + (height + own.abs() - self.at_rest) * u * u).sum(self.axes, keepdim=True)
        return above + self.gap, height

    def preconditioner(self, u: Tensor, shift: Tensor, height: Tensor) -> Any:
        """From the `scale` of `u`."""
        outer, inner = (shift / (shift + height)).sqrt(), 1 / (shift + self.kinetic - self.at_rest)
        return lambda r: self.tangent(u, self.filtered(None, outer * self.filtered(inner, outer * r)))

    def first_guess(self) -> Tensor:
        """Broad in the potential's well. Where it may attract, or fields may part, it breaks their symmetry."""
        depth = self.potential - self.potential.amin(self.grid.dims, keepdim=True)
        u = torch.exp(-depth / (depth.mean(self.grid.dims, keepdim=True) / 8 + self.gap)).expand(self.shape)
        if self.equation.may_attract():
            fields = torch.arange(self.equation.fields).to(u)[(..., *[None] * self.grid.ndim)]
            for axis, x in zip(self.grid.axes, arguments(self.grid), strict=True):
                offset = 0.05 * (fields - fields.mean()) * (self.equation.fields > 1) if self.equation.components else 0
                u = u * torch.exp(2 * torch.cos(2 * math.pi * ((x.to(u) - axis.origin) / axis.length - 0.5 - offset)))
        return u
