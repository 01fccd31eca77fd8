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
            self.inputs = [self._nodes(x)[0] for x in operands]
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
        """Each output has gradients of its own, so that a NaN in one hides nothing in another."""
        writes = []
        for j, (shape, is_complex, nodes) in enumerate(self.outputs):
            result, weight = (self._array(f"{name}{j}", shape, is_complex) for name in "yg")
            outputs, cotangents = [], []
            for index, parts in enumerate(nodes):
                writes.append(write(Complex(*map(Value, parts)), result, index, result.pitch, parts[0].size))
                outputs += parts
                cotangents += [*read(weight, index, weight.pitch, parts[0].size)][: len(parts)]
            gradients = iter(pull_back(outputs, cotangents, [x for parts in self.inputs for x in parts]))
            for i, (array, parts) in enumerate(zip(self.arrays, self.inputs, strict=True)):
                gradient = Complex(*[next(gradients) for _ in parts])
                writes.append(write(gradient, array._replace(name=f"slope {j} {i}"), 0, array.pitch, parts[0].size))
        return [x.whole() for x in (*writes, ZERO)]

    def blanks(self):
        dtypes = self.precision, self.precision.to_complex()
        return [torch.zeros(shape, dtype=dtypes[is_complex]) for shape, is_complex, _ in self.outputs]

    def __call__(self, operands, cotangents):
        """The outputs, and for each the gradients of the operands."""
        self.kernel = self.kernel or build(self.target, self.graph, self.geometry, self, self._roots, False)
        results = self.blanks()
        gradients = [[torch.zeros_like(x) for x in operands] for _ in results]
        named = {"x": operands, "y": results, "g": cotangents} | {f"slope {j} ": x for j, x in enumerate(gradients)}
        arrays = {}
        for name, tensors in named.items():
            arrays |= {f"{name}{j}": (x.data_ptr(), x.nbytes // BATCH, 0, 0, 0) for j, x in enumerate(tensors)}
        self.kernel(Launch(arrays, np.zeros((BATCH, 5)), (0,) * 5, (0, 1), False, False))
        return results, gradients


def compare(recorded, operands, is_relative=False, ulps=64):
    """Wherever torch's results and gradients are finite, the kernel's are the same. A real NaN stays one.

    Differences are relative to each entry plus 1 or, if `is_relative`, to each entry alone.
    Returns the share of the gradients' entries that could be compared.
    """
    leaves = [x.clone().requires_grad_() for x in operands]
    expected = [function(*leaves) for function in recorded.functions]
    assert recorded.kinds == [(y.shape, y.dtype) for y in expected]
    generator = torch.Generator().manual_seed(0)
    cotangents = [1 + torch.rand(x.shape, dtype=x.dtype, generator=generator) for x in recorded.blanks()]
    results, gradients = recorded(operands, cotangents)
    compared = []
    for j, (y, output) in enumerate(zip(expected, recorded.output_of, strict=True)):
        found, slopes = results[output], [torch.zeros_like(x) for x in operands]
        tolerance = ulps * torch.finfo(y.dtype if y.requires_grad else found.dtype).eps
        if y.requires_grad:
            slopes = torch.autograd.grad(y, leaves, cotangents[output].to(y.dtype), materialize_grads=True)
        y = y.detach().to(found.dtype)
        _assert_close(found, y, tolerance * (y.abs() + (not is_relative)), y.isfinite(), f"result {j}", operands)
        assert y.is_complex() or not found[y.isnan()].isfinite().any(), (j, operands, found, y)
        for x, ours, slope in zip(operands, gradients[output], slopes, strict=True):
            counts = slope.isfinite() & (y.isfinite() if y.shape == x.shape else True)
            floor = y.abs() / x.abs().clamp(min=1) if is_relative else 1
            _assert_close(ours, slope, tolerance * (slope.abs() + floor), counts, f"gradient of result {j}", operands)
            compared.append(counts)
    return float(torch.stack(compared).float().mean())


def _assert_close(found, expected, allowed, counts, what, operands):
    wrong = counts & ~((found - expected).abs() <= allowed + 4 * torch.finfo(found.dtype).tiny)
    at = [x[wrong][:3] for x in operands if x.shape == wrong.shape] if wrong.any() else None
    assert at is None, f"{what} is {found[wrong][:3]}, not {expected[wrong][:3]}, at {at}"
