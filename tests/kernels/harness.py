"""Functions of tensors as one kernel of their own, outside any solver, and the same functions run by torch."""

import numpy as np
import torch

from snls_torch.kernels.cpu.machine import host
from snls_torch.kernels.cpu.target import Cpu
from snls_torch.kernels.graph.adjoint import pull_back
from snls_torch.kernels.graph.barriers import Array, read, write
from snls_torch.kernels.graph.values import ZERO, Complex, Value, copy
from snls_torch.kernels.kernel import Launch, build
from snls_torch.kernels.record import rows
from snls_torch.kernels.record.recorder import Recorder
from snls_torch.kernels.tiles.target import Tiles

BATCH = 2


class Recorded:
    """Each function takes all the operands, which are like the tensors `likes`, and gives (BATCH, ...).

    Functions that are recorded as the same nodes share an output. `output_of` has its number for each.
    """

    def __init__(self, functions, likes, grid):
        self.functions = functions
        self.precision = likes[0].dtype.to_real()
        self.bits = torch.finfo(self.precision).bits
        self.target = Cpu(host()) if isinstance(grid, int) else Tiles(host())
        self.geometry = self.target.geometry(grid, self.bits)
        self.graph = Recorder(self.bits, self.geometry, BATCH, 0.0, 0)
        self.kernel = None
        with self.graph, self.graph.differentiating():
            self.arrays = [self._array(f"x{j}", x.shape, x.is_complex()) for j, x in enumerate(likes)]
            operands = [self.graph.read(array, x.shape[1:]) for array, x in zip(self.arrays, likes, strict=True)]
            results = [function(*operands) for function in functions]
            self.kinds = [(y.shape, y.dtype) for y in results]
            keys = [(y.shape, y.complex, self._nodes(y)) for y in results]
        self.outputs = list(dict.fromkeys(keys))
        self.output_of = [self.outputs.index(key) for key in keys]

    def _array(self, name, shape, is_complex):
        return Array(name, rows.split(shape[1:])[1], 1 + is_complex, self.bits)

    def _nodes(self, y):
        """For each row of the first sample, those of its parts."""
        where = rows.natural(y.length) if y.length > 1 else None
        size = where.size if where else 0
        values = [[*row.at(where)][: 1 + y.complex] for row in y.cells[:1].flat]
        return tuple(tuple(copy(part.whole(), size, self.bits) for part in parts) for parts in values)

    def _roots(self):
        writes, outputs, cotangents = [], [], []
        for j, (shape, is_complex, nodes) in enumerate(self.outputs):
            result, weight = (self._array(f"{name}{j}", shape, is_complex) for name in "yg")
            for index, parts in enumerate(nodes):
                writes.append(write(Complex(*map(Value, parts)), result, index, result.pitch, parts[0].size))
                outputs += parts
                cotangents += [*read(weight, index, weight.pitch, parts[0].size)][: len(parts)]
        gradients = pull_back(outputs, cotangents, [array.token for array in self.arrays])
        return [x.whole() for x in (*writes, *gradients, ZERO)]

    def blanks(self):
        dtypes = self.precision, self.precision.to_complex()
        return [torch.zeros(shape, dtype=dtypes[is_complex]) for shape, is_complex, _ in self.outputs]

    def __call__(self, operands, cotangents):
        """The outputs, and the gradients of the operands."""
        self.kernel = self.kernel or build(self.target, self.graph, self.geometry, self, self._roots, False)
        results, gradients = self.blanks(), [torch.zeros_like(x) for x in operands]
        named = {"x": operands, "y": results, "g": cotangents, "gradient of x": gradients}
        arrays = {}
        for name, tensors in named.items():
            arrays |= {f"{name}{j}": (x.data_ptr(), x.nbytes // BATCH, 0, 0, 0) for j, x in enumerate(tensors)}
        self.kernel(Launch(arrays, np.zeros((BATCH, 5)), (0,) * 5, (0, 1), False, False))
        return results, gradients


def compare(recorded, operands, is_relative=False, ulps=64):
    """Wherever torch's results and gradients are finite, the kernel's are the same. A real NaN stays one.

    Differences are relative to each entry plus 1 or, if `is_relative`, to each entry alone.
    """
    leaves = [x.clone().requires_grad_() for x in operands]
    expected = [function(*leaves) for function in recorded.functions]
    assert recorded.kinds == [(y.shape, y.dtype) for y in expected]
    eps = max(torch.finfo(y.dtype).eps for y in (*expected, *leaves) if y.is_floating_point() or y.is_complex())
    generator, cotangents = torch.Generator().manual_seed(0), recorded.blanks()
    totals, sizes = ([torch.zeros_like(x) for x in side] for side in (operands, [x.real for x in operands]))
    for y, output in zip(expected, recorded.output_of, strict=True):
        weight = 1 + torch.rand(y.shape, dtype=cotangents[output].dtype, generator=generator)
        cotangents[output] += weight
        if y.requires_grad:
            shares = torch.autograd.grad(y, leaves, weight.to(y.dtype), materialize_grads=True)
            for total, size, share, x in zip(totals, sizes, shares, operands, strict=True):
                total += share
                size += share.abs() + (y.detach().abs() / x.abs().clamp(min=1) if is_relative else 1)
    results, gradients = recorded(operands, cotangents)
    is_defined = torch.ones(operands[0].shape, dtype=torch.bool)
    for j, (y, output) in enumerate(zip(expected, recorded.output_of, strict=True)):
        found = results[output]
        own_eps = torch.finfo(y.dtype if y.requires_grad else found.dtype).eps
        y = y.detach().to(found.dtype)
        _assert_close(found, y, ulps * own_eps * (y.abs() + (not is_relative)), y.isfinite(), f"result {j}", operands)
        assert y.is_complex() or not found[y.isnan()].isfinite().any(), (j, operands, found, y)
        is_defined &= y.isfinite() if y.shape == is_defined.shape else True
    for j, (found, total, size) in enumerate(zip(gradients, totals, sizes, strict=True)):
        _assert_close(found, total, ulps * eps * size, is_defined & total.isfinite(), f"gradient {j}", operands)


def _assert_close(found, expected, allowed, counts, what, operands):
    wrong = counts & ~((found - expected).abs() <= allowed + 4 * torch.finfo(found.dtype).tiny)
    at = [x[wrong][:3] for x in operands if x.shape == wrong.shape] if wrong.any() else None
    assert at is None, f"{what} is {found[wrong][:3]}, not {expected[wrong][:3]}, at {at}"
