"""The folders' order."""

import ast
import graphlib
import importlib.util

from tests.support import ROOT

ORDER = ["model", "equations", "schemes", "kernels", "solver", "optics", "io", "runs", "learn", "cli"]


def imports():
    """For each module of the package, the others that it imports anywhere in its text."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "snls_torch").rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found[name] |= {source, *(f"{source}.{alias.name}" for alias in node.names)} & paths.keys()
    return found


def test_a_folder_imports_only_from_those_above_it_and_in_no_circle():
    graph = imports()
    rank = {name: ORDER.index(folder) for name in graph if (folder := name.split(".")[1]) in ORDER}
    assert [(name, other) for name in rank for other in graph[name] if rank.get(other, 0) > rank[name]] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle


def test_the_generator_knows_no_equation_and_no_scheme():
    used = {other for name, others in imports().items() if ".kernels." in name for other in others}
    shared = {f"snls_torch.model.{name}" for name in ("philox", "fourier", "precision", "series")}
    shared.add("snls_torch.schemes.iteration")
    assert {name for name in used if ".kernels." not in name} == shared
