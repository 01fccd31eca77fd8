"""Runs a script in a process whose torch has two CUDA devices: `python -m tests.gpu.pretend SCRIPT [ARGUMENTS]`.

Their tensors are real ones, which NumPy refuses and autograd hands to its device threads, but the CPU does their work.
Torch cannot forget such a device, which is why this needs a process of its own. The script is given the stand-in as
`driver`. Its `calls` also get torch's own work: "operation", "upload", and "wait" for whatever blocks the host.
"""

import ctypes
import functools
import os
import runpy
import sys
import types

from tests.gpu import host

_library = ctypes.PyDLL(os.environ.get(host.PRETENCE) or host.pretence())

import torch  # noqa: E402  (it looks for its devices only once)
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402
from torch.utils._pytree import tree_leaves  # noqa: E402

from tests.gpu.stand_in import stand_in  # noqa: E402
from tests.gpu.streams import WAITS  # noqa: E402

aten = torch.ops.aten
COPIES, INDEXING = ("copy_", "_to_copy"), ("index", "index_put", "index_put_", "_index_put_impl_")
FREE = ("empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided", "_unsafe_view")


def _relabel(tensor, device):
    _library.relabel(ctypes.c_void_p(tensor._cdata), -1 if device.type == "cpu" else device.index)


def _tensors(tree):
    return [x for x in tree_leaves(tree) if torch.is_tensor(x) and not x._is_zerotensor()]


def _events(function, arguments, options, given, home):
    """What an operation would cost on a GPU."""
    name, from_host = function.overloadpacket.__name__, any(x.is_cpu and x.ndim for x in given)
    if name in COPIES:
        source, blocks = given[-1], not (options.get("non_blocking") or arguments[2:] == (True,))
        if source.is_cuda != (home.type == "cuda"):
            return ["upload"] * source.is_cpu + ["wait"] * blocks
    elif len({x.device for x in given if x.is_cuda or (x.ndim and name not in INDEXING)}) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}")
    elif from_host and name in INDEXING:
        return ["upload", "wait", "operation"]
    return ["wait"] if function in WAITS else [] if function.is_view or name in FREE else ["operation"]


def _on_the_cpu(function, *arguments, **options):
    given, asked = _tensors((arguments, options)), options.get("device")
    borrowed = [(x, x.device) for x in given if x.is_cuda]
    if not (borrowed or (asked and asked.type == "cuda")):
        return function(*arguments, **options)
    home = asked or (arguments[0].device if function is aten.copy_.default else borrowed[0][1])
    home = torch.device("cuda", home.index or 0) if home.type == "cuda" else home
    driver.calls += _events(function, arguments, options, given, home)
    try:
        for x, _ in borrowed:
            _relabel(x, torch.device("cpu"))
        result = function(*arguments, **options | ({"device": torch.device("cpu")} if asked else {}))
    finally:
        for x, device in borrowed:
            _relabel(x, device)
    for x in _tensors(result) if home.type == "cuda" else ():
        _relabel(x, home)
    return result


class _Devices(TorchDispatchMode):
    def __torch_dispatch__(self, function, kinds, arguments=(), options=None):
        return _on_the_cpu(function, *arguments, **options or {})


# `torch.tensor` and `tolist` turn modes off.
_kernels = torch.library.Library("aten", "IMPL")
for _function in (aten.empty_strided.default, aten.empty.memory_format, aten.copy_.default):
    _kernels.impl(_function, functools.partial(_on_the_cpu, _function), "CUDA")
_properties = types.SimpleNamespace(name="Stand-in", major=8, minor=0, total_memory=2**33)
_answers = {"is_available": True, "device_count": 2, "get_device_properties": _properties, "get_rng_state_all": []}
_answers |= {"current_device": 0, "get_device_capability": (8, 0), "get_device_name": _properties.name}
_answers |= dict.fromkeys(["_lazy_init", "set_device", "set_rng_state_all", "is_current_stream_capturing"])
vars(torch.cuda).update({name: lambda *_, answer=answer: answer for name, answer in _answers.items()})

with stand_in() as driver, _Devices():
    driver.takes_the_cpu, driver.architectures, sys.argv = False, [80, 80], sys.argv[1:]
    runpy.run_path(sys.argv[0], {"driver": driver}, "__main__")
    assert (driver.refused, driver.crash) == ([], None)
