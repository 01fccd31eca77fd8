"""The neural operator's spectral layer, made to do on CUDA what the library's does on the CPU."""

import torch
from neuralop.layers.spectral_convolution import SpectralConv
from torch import Tensor

from ...model.checks import own_precision
from ...model.real_fields import real_field


class SpectralLayer(SpectralConv):
    """On one axis. It has the library's weights, and takes (batch, channels, n) to the same shape.

    CUDA's autocast leaves the input of a transform in half precision, where the CPU's promotes it. And cuFFT may use
    the imaginary parts of mode 0 and the Nyquist mode, which a real field cannot have and the CPU ignores.
    """

    def forward(self, x: Tensor, output_shape: None = None) -> Tensor:
        n = x.shape[-1]
        weight = self.weight.to_tensor()[..., : n // 2 + 1]
        with own_precision(x.device):
            v = torch.fft.rfft(x.float(), norm=self.fft_norm)[..., : weight.shape[-1]]
            v = torch.einsum("bik,iok->bok", v, weight)
            return real_field(v, (n,), self.fft_norm) + self.bias
