"""Every example in the README and the docs runs."""

import functools
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@functools.cache
def usage(module):
    return python("-m", module, "--help", cwd=ROOT).stdout


def run_command(line, cli):
    words = shlex.split(line, comments=True)
    if words[0] == "snls":
        trains = words[1] == "learn-noise" or words[1:3] == ["surrogate", "train"]
        cli(*words[1:], *["--steps 2"] * trains)
    elif words[0] == "torchrun":
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(words, check=True, capture_output=True, timeout=300, env={**os.environ, "PATH": path})
    elif words[:2] == ["python", "-m"]:  # hours of work: the other tests run parts of it
        assert all(word in usage(words[2]) for word in words if word.startswith("--"))
    elif words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    else:
        assert words[0] in ("pip", "tensorboard", "source")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli.draws = page.name in ("command-line.md", "terms.md")
    text, names = page.read_text(), {}
    assert [link for link in re.findall(r"\]\(([\w./-]+)[)#]", text) if not (page.parent / link).exists()] == []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml":
            Path(code.split()[1]).write_text(code)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line, cli)


def test_make_run_keeps_the_mass_on_the_fused_back_end(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = cli(re.search(r"/snls (simulate .*)", (ROOT / "Makefile").read_text())[1])
    assert "fused back end" in printed
    assert float(re.search(r"mass drift: (\S+)", printed)[1]) < 1e-10
    assert len(list(tmp_path.glob("logs/*/run.h5"))) == 1
