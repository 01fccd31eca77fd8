"""A name is public only if the manual shows it."""

import re

import pytest

import snls_torch as snls
from tests.support import ROOT

NAMESPACES = [snls, snls.initial, snls.spectra, snls.tableaux, snls.terms, snls.io, snls.optics, snls.learn]


def words_in_the_manuals_code():
    pages = [page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))]
    snippets = [snippet for page in pages for snippet in re.findall(r"```.*?```|`[^`]+`", page, re.DOTALL)]
    return set(re.findall(r"\w+", " ".join(snippets)))


@pytest.mark.parametrize("namespace", NAMESPACES, ids=lambda namespace: namespace.__name__)
def test_the_manual_shows_every_public_name(namespace):
    assert sorted(set(namespace.__all__) - words_in_the_manuals_code()) == []
