"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11), and how a draw is addressed.

The functions of words use only integer operators on 32-bit values held in int64, so the same source runs on
torch tensors of any device and on the registers of a kernel.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Word = Any  # an int, or an int64 tensor
LOW = 0xFFFFFFFF
INITIAL_DATA = 255  # the stream of random initial data; stream m < 255 is the m-th moment of the noise
STREAMS = 256  # those of an independent copy, as for another field, begin at a multiple of this
NOISE_STREAMS = STREAMS * 2**16  # and those of each of several noises at a multiple of this
MAX_SAMPLE = 2**48


def philox(c0: Word, c1: Word, c2: Word, c3: Word, k0: Word, k1: Word) -> tuple[Word, Word, Word, Word]:
    for _ in range(10):
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = ((p1 >> 32) & LOW) ^ c1 ^ k0, p1 & LOW, ((p0 >> 32) & LOW) ^ c3 ^ k1, p0 & LOW
        k0, k1 = (k0 + 0x9E3779B9) & LOW, (k1 + 0xBB67AE85) & LOW
    return c0, c1, c2, c3


def counter(sample: Word, step: Word, stream: Word, mode: Word) -> tuple[Word, Word, Word, Word]:
    """Pack 24 bits of mode, 8 of stream, and 48 each of step and sample.

    A copy scatters the high bits of step and sample, which are zero in all but enormous runs.
    """
    high = ((step >> 32) & 0xFFFF) | (((sample >> 32) & 0xFFFF) << 16)
    copy = ((stream >> 8) * 0x9E3779B9) & LOW
    return (mode & 0xFFFFFF) | ((stream & 0xFF) << 24), step & LOW, sample & LOW, high ^ copy


def fraction(high: Word, low: Word) -> Word:
    """52 random bits from two words."""
    return (high << 20) | (low >> 12)


def key(seed: Word) -> tuple[Word, Word]:
    return seed & LOW, seed >> 32


def words(seed_key: Sequence[Word], sample: Word, step: Word, stream: Word, modes: Sequence[Word]) -> tuple[Word, ...]:
    """What `philox` takes for an address. The first axis's mode number goes in the counter, and others in the key.

    A zero leaves the key as it is, so mode (m, 0, 0) has the numbers of mode (m, 0) and of mode m.
    """
    (k0, k1), (first, second, third) = seed_key, (*modes, 0, 0)[:3]
    k0, k1 = k0 ^ ((third * 0x2545F491) & LOW), k1 ^ ((second * 0x3C6EF373 + third * 0x510E527F) & LOW)
    return *counter(sample, step, stream, first), k0, k1


def uniforms(seed: Word, sample: Word, step: Word, stream: Word, *modes: Word) -> tuple[Tensor, Tensor]:
    """Two independent float64 uniforms in (0, 1) for each address; the arguments broadcast."""
    r0, r1, r2, r3 = philox(*words(key(seed), sample, step, stream, modes))
    return (fraction(r0, r1).double() + 0.5) * 2.0**-52, (fraction(r2, r3).double() + 0.5) * 2.0**-52


def box_muller(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    radius, angle = (-2 * first.log()).sqrt(), 2 * math.pi * second
    return radius * angle.cos(), radius * angle.sin()


def normals(seed: int, sample: Word, step: Word, stream: Word, *modes: Word) -> Tensor:
    """Two independent standard normals for each address, along a new last axis."""
    return torch.stack(box_muller(*uniforms(seed, sample, step, stream, *modes)), -1)
