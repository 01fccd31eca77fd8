"""A Fourier neural operator (Li et al.), from the `neuraloperator` library."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ...model.checks import own_precision
from .surrogate import Surrogate, project_mass

NOISE_PIECES = 4  # the network sees the noise field of each of these parts of a transition


class FNOSurrogate(Surrogate):
    """The free flow, plus what the network makes of the state, its free flow and the noise.

    Args:
        keep_mass: project each prediction onto the mass of the state before it.
    """

    def __init__(
        self,
        physics: dict[str, Any],
        steps: int | None = None,
        width: int = 32,
        modes: int = 24,
        keep_mass: bool = False,
        learning_rate: float = 0.005,
        horizon: int = 1500,
    ) -> None:
        super().__init__(physics, steps, learning_rate, horizon)
        self.save_hyperparameters(logger=False)
        try:
            with warnings.catch_warnings():  # its import puts a filter of its own ahead of the program's
                from neuralop.models import FNO

                from .spectral_layer import SpectralLayer
        except ImportError as error:
            raise ValueError(
                "The neural operator needs the fno extra: pip install '.[fno]' in the repository."
            ) from error
        assert self.equation.noise is not None
        if keep_mass and not self.equation.noise.conserves_mass:
            raise ValueError("keep_mass does not go with this data's noise, which changes the mass.")
        channels = 4 + NOISE_PIECES * (1 + self.equation.noise.is_complex)
        embedding = "grid" if "basis" in physics or "potential" in physics else None
        self.network = FNO((modes,), channels, 2, width, positional_embedding=embedding, conv_module=SpectralLayer)
        self.keep_mass = keep_mass
        self.register_state_dict_post_hook(_drop_metadata)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast moves the weights but keeps their dtype.

        The library's spectral layers have single precision only, and their weights are complex.
        """

        def moved(tensor: Tensor) -> Tensor:
            with warnings.catch_warnings(action="ignore"):
                result = convert(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(moved, recurse)

    def forward(self, u: Tensor, increments: Tensor, areas: Tensor) -> Tensor:
        noise, grid = self.equation.noise, self.equation.grid
        assert noise is not None
        with own_precision(u.device):
            pieces = torch.stack([piece.sum(-2) for piece in increments.tensor_split(NOISE_PIECES, -2)], -2)
            w, free = noise.field(noise.amplitude(grid, u), pieces.to(u.dtype), grid.n), self.free_flow(u)
        fields = [torch.stack([u, free], -2), w]
        channels = torch.cat([part for z in fields for part in ((z.real, z.imag) if z.is_complex() else (z,))], -2)
        change = self.network(channels.float()).to(u.real.dtype)
        after = free + torch.complex(change[:, 0], change[:, 1])
        return project_mass(after, u) if self.keep_mass else after


def _drop_metadata(module: Any, state: dict[str, Any], *_: Any) -> None:
    """The library puts Python objects in a `state_dict`, which a safe load would refuse."""
    state.pop("_metadata", None)
