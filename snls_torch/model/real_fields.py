"""Real fields from half of their modes, with the same result on every device."""

import torch
from torch import Tensor


def real_field(modes: Tensor, shape: tuple[int, ...], norm: str = "backward") -> Tensor:
    """`irfftn` over the last axes, which have this `shape` on the grid.

    A real field has no imaginary part in mode 0 or in the Nyquist mode. The CPU's transforms and our kernels ignore
    what they find there, but cuFFT's result is then undefined, so it is set to zero.
    """
    n = shape[-1]
    if len(shape) > 1:
        modes = torch.fft.ifftn(modes, dim=tuple(range(-len(shape), -1)), norm=norm)
    if isinstance(modes, Tensor):  # and not the recording of a kernel
        is_real = torch.arange(0, 2 * modes.shape[-1], 2, device=modes.device) % n == 0
        modes = torch.complex(modes.real, modes.imag.masked_fill(is_real, 0))
    return torch.fft.irfft(modes, n, norm=norm)
