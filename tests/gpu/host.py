"""Running a kernel's text on CPU threads, in a process of its own, so that a crash or a sanitizer can be watched."""

import atexit
import functools
import importlib.util
import platform
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
COMPILER = shutil.which("g++") if platform.system() == "Linux" else None
PRETENCE = "SNLS_PRETENCE"  # the variable in which a test hands its processes that library, built once
GAP = 2**14  # bytes between two arrays
_ENTRY = """
struct Parameters {{ {fields} }};
const long long parameter_bytes = sizeof(Parameters);
void run_thread(void* all) {{ Parameters& p = *(Parameters*)all; snls_kernel({arguments}); }}
void spoil_shared_memory() {{ __builtin_memset(exchange, 0xff, sizeof(exchange)); }}
"""


@functools.cache
def _folder():
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="snls-kernels-"), ignore_errors=True)
    return folder


def compiled(*arguments, text=None):
    """The file that the compiler makes."""
    output = Path(tempfile.mkdtemp(dir=_folder())) / "built"
    done = subprocess.run([COMPILER, "-o", output, *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:4000]
    return output


@functools.cache
def pretence():
    """The library of `pretend.py`."""
    torch = Path(importlib.util.find_spec("torch").origin).parent
    flags = f"-I{torch}/include", f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-lc10", "-ltorch_cpu"
    return compiled("-std=c++20", "-shared", "-fPIC", HERE / "pretend.cpp", *flags)


def signature(text):
    """The type of each parameter, with the types and names of its fields."""
    structures = dict(re.findall(r"^struct (\w+) \{(.*?)\};", text, re.MULTILINE | re.DOTALL))
    kinds = re.findall(r"(\w+) \w+", re.search(r"snls_kernel\((.*?)\)", text, re.DOTALL)[1])
    return [(kind, re.findall(r"(\S.*) (\w+);", structures[kind])) for kind in kinds]


def _flags(sanitizer):
    return ["-std=c++17", "-pthread", *([f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"] * bool(sanitizer))]


@functools.cache
def _runtime(sanitizer):
    return compiled(*_flags(sanitizer), "-O1", "-c", HERE / "host.cpp")


@functools.cache
def executable(text, sanitizer=None):
    kinds = [kind for kind, _ in signature(text)]
    fields = " ".join(f"{kind} p{i};" for i, kind in enumerate(kinds))
    entry = _ENTRY.format(fields=fields, arguments=", ".join(f"p.p{i}" for i in range(len(kinds))))
    source = "-include", HERE / "host.h", "-x", "c++", "-"
    return compiled(*_flags(sanitizer), _runtime(sanitizer), *source, text=text + entry)


class Process:
    """One launch. The `words` of its parameters are numbers, or (bytes, offset) for an address in an array."""

    def __init__(self, text, sanitizer, blocks, threads, words):
        arrays = {word[0].ctypes.data: word[0] for word in words if isinstance(word, tuple)}
        self._places, gaps, end = {}, [], GAP
        for address, array in arrays.items():
            self._places[address], following = (end, array), -(-(end + len(array) + GAP) // 256) * 256
            gaps, end = [*gaps, end + len(array), following - end - len(array)], following
        pairs = [(self._places[w[0].ctypes.data][0] + w[1], 1) if isinstance(w, tuple) else (w, 0) for w in words]
        head = np.array([len(pairs), *np.ravel(pairs), len(arrays), *gaps], np.int64).view(np.uint8)
        self._folder = tempfile.TemporaryDirectory(dir=_folder())
        self._log, file = Path(self._folder.name) / "log", Path(self._folder.name) / "memory"
        self._memory = np.memmap(file, np.uint8, "w+", shape=end)
        self._memory[:], self._memory[: len(head)] = 0xFF, head  # what is read from a gap is NaN
        for start, array in self._places.values():
            self._memory[start : start + len(array)] = array
        # The sanitizers of GCC 12 crash under the wider random addresses of newer kernels.
        command = [*["setarch", "-R"] * bool(sanitizer), executable(text, sanitizer), file, str(blocks), str(threads)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(command, stderr=log, env={"TSAN_OPTIONS": "halt_on_error=1"})

    def write(self, array, offset, data):
        start = self._places[array.ctypes.data][0] + offset
        self._memory[start : start + len(data)] = data

    def is_running(self):
        return self._process.poll() is None

    def finish(self, seconds=300):
        """Copies the memory back, and returns what went wrong, if anything."""
        try:
            status = self._process.wait(seconds)
        finally:
            self._process.kill()
        for start, array in self._places.values():
            array[:] = self._memory[start : start + len(array)]
        with self._folder:
            return f"exit status {status}\n{self._log.read_text()[:3000]}" if status else None
