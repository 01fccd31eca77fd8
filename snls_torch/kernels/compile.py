"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

logger = logging.getLogger("snls_torch")

# Kernels never allocate, so reference counting is off. Fusing a * b + c is the only liberty taken with rounding.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only other kernel code calls."""
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    resolve = dispatcher.get_call_template
    # Numba would otherwise compile it again for every constant that it is called with, such as a row number.
    dispatcher.get_call_template = lambda kinds, named: resolve([numba.types.unliteral(k) for k in kinds], named)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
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
