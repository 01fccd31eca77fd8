"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import compiler
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])
logger = logging.getLogger("snls_torch")

# Kernels never allocate, so reference counting is off. Fusing a * b + c is the only liberty taken with rounding.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _to_llvm(function: Callable[..., Any], kinds: tuple[Any, ...], forceinline: bool) -> Any:
    """Type and lower a function, but leave optimisation and code generation to the kernel that links it.

    `numba.njit` does both at every level of a call tree, which makes a kernel three times as slow to compile.
    """
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {**_OPTIONS, "nopython": True, "forceinline": forceinline})
    flags.no_compile = flags.no_cpython_wrapper = True
    library = cpu_target.target_context.codegen().create_library(function.__qualname__)
    library._optimize_final_module = lambda: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library=library)


def routine(function: Function, forceinline: bool = False) -> Function:
    """Make a function callable from kernel code."""
    lowered = functools.cache(lambda kinds: _to_llvm(function, kinds, forceinline))

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return lowered(tuple(map(numba.types.unliteral, kinds))).signature

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = lowered(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, numba.types.Function(Typing))
    return function


def inline(function: Function) -> Function:
    """A small routine that must melt into the loop around it."""
    return routine(function, forceinline=True)


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parent.parent
    files = [*sorted(package.glob("kernels/*.py")), package / "model/philox.py", package / "schemes/iteration.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(FunctionCache):
    """Numba's cache, keyed by every file that the kernels are built from, and never a reason to fail."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return sig, codegen.magic_tuple(), _source_digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged entry is replaced
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def entry_point(function: Callable[..., None], name: str) -> Callable[..., None]:
    """Compile `function` on its first call, or load it from the cache. It runs without the GIL.

    Each `name` has its own cache file, so processes that compile different kernels at once cannot mix them up.
    """
    function.__qualname__ = function.__name__ = name
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
    compile_now = dispatcher._compiler.compile

    def announce_and_compile(*signature: Any) -> Any:
        kept = "it is cached for later runs" if isinstance(dispatcher._cache, _Cache) else "no cache folder is writable"
        logger.warning("snls_torch: compiling the fused kernel %s (%s).", name, kept)
        return compile_now(*signature)

    dispatcher._compiler.compile = announce_and_compile
    return dispatcher
