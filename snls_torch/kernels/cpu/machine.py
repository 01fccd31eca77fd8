"""A kind of CPU, and the routines that have been compiled for it."""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ..memory import aligned
from .vectors import INT, POINTER, Code, Register

_names = itertools.count()


class Machine:
    """Code is made in this process and never stored. Callers hold `kernels.kernel.building` while they compile."""

    def __init__(self, triple: str, cpu: str, features: str, vector_bits: int) -> None:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        self.target = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)
        self.cpu, self.vector_bits = cpu, vector_bits
        self._routines, self._tables = dict[Any, str](), dict[bytes, np.ndarray]()

    def lanes(self, bits: int) -> int:
        return self.vector_bits // bits

    @functools.cached_property
    def _engine(self) -> Any:
        return llvm.create_mcjit_compiler(llvm.parse_assembly(""), self.target)

    def link(self, module: Any) -> None:
        self._engine.add_module(module)

    def add(self, code: Code) -> str:
        """Finish a function, and return its name."""
        if not code.builder.block.is_terminated:
            code.builder.ret(INT(0))
        name = f"snls_{next(_names)}"
        module = llvm.parse_assembly(str(code.module))
        module.triple, module.data_layout = self.target.triple, str(self.target.target_data)
        module.get_function("entry").name = name
        passes, tuning = llvm.create_new_module_pass_manager(), llvm.create_pipeline_tuning_options(speed_level=1)
        passes.add_loop_rotate_pass()
        passes.run(module, llvm.create_pass_builder(self.target, tuning))
        self.link(module)
        return name

    def routine(self, emit: Callable[..., Code], *variant: Any) -> str:
        """The name of `emit(self, *variant)`, which all kernels share."""
        if (emit, variant) not in self._routines:
            self._routines[emit, variant] = self.add(emit(self, *variant))
        return self._routines[emit, variant]

    def table(self, code: Code, values: np.ndarray, bits: int, kind: str = "f") -> Register:
        """The address of constants that stay for as long as the code does."""
        if (data := values.astype(f"{kind}{bits // 8}").tobytes()) not in self._tables:
            self._tables[data] = aligned(len(data))
            self._tables[data][:] = np.frombuffer(data, np.uint8)
        return code.constant(INT, self._tables[data].ctypes.data).cast("inttoptr", POINTER)

    def address(self, name: str) -> int:
        self._engine.finalize_object()
        return self._engine.get_function_address(name)


@functools.cache
def host() -> Machine:
    """This CPU. SNLS_VECTOR_BITS (128, 256 or 512) sets another width, which is correct here but slower."""
    features = llvm.get_host_cpu_features()
    native = "512" if features.get("avx512f") else "256" if features.get("avx") else "128"
    if (bits := os.environ.get("SNLS_VECTOR_BITS") or native) not in ("128", "256", "512"):
        raise ValueError(f"SNLS_VECTOR_BITS must be 128, 256 or 512, not {bits!r}.")
    return Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), int(bits))
