"""Memory, and files that are too deep or too long. The cgroups are stand-ins in a temporary folder."""

from unittest import mock

import numpy as np
import psutil
import pytest

from snls_torch.io import read_state
from snls_torch.io.reading.config import read_config
from snls_torch.model import memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 900, "memory.current": 500, "memory.stat": "anon 1\ninactive_file 100"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 700, "job/memory.current": 200}),
        ("5:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": 800, "memory/memory.usage_in_bytes": 300}),
    ],
)
def test_what_a_container_or_a_job_has_left(tmp_path, monkeypatch, membership, files):
    for name, text in {**files, "own": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    assert memory.available_memory() == 500


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs rlimits")
def test_a_limit_on_the_address_space_counts():
    with mock.patch.object(psutil.Process, "rlimit", return_value=(psutil.Process().memory_info().vms + 10**8, -1)):
        assert memory.available_memory() < 2e8


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "too little free memory"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "too little free memory"),
        (RecursionError(), "nested too deeply"),
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, error, cause):
    np.save(tmp_path / "a.npy", np.ones(8))
    with mock.patch("numpy.lib.format.read_array", side_effect=error), pytest.raises(ValueError, match=cause):
        read_state(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dt: " + "[" * 5000 + "]" * 5000, "nested more than 20 levels"),
        ("".join(f"key{i}: 1\n" for i in range(30000)), "far more than there are settings"),
    ],
    ids=["deep", "long"],
)
def test_an_absurd_config_names_the_cause(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_config(tmp_path / "a.yaml")
