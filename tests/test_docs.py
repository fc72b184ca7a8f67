"""The manual: its examples, its links and its reference. Building the site runs the tutorials."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pl_shadowgrouping as sg

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.plugins] if "qiskit" in "".join(examples) else [])
        for page in PAGES
        if page not in TUTORIALS and (examples := EXAMPLE.findall(page.read_text("utf-8")))
    ],
    ids=page_name,
)
@pytest.mark.slow
def test_examples_run_without_warnings(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "ShadowGroupingWarning" not in result.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    text = EXAMPLE.sub("", page.read_text("utf-8"))
    for link in re.findall(r"\]\((?!https?:)([^)]+)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / (path or page.name)
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_page_is_in_the_table_of_contents():
    listed = set((DOCS / "index.md").read_text("utf-8").splitlines())
    pages = {page.relative_to(DOCS).with_suffix("").as_posix() for page in DOCS.rglob("*.md")}
    assert pages - listed == {"index"}


@pytest.mark.parametrize("page", TUTORIALS, ids=page_name)
def test_a_tutorial_has_a_picture_and_a_check(page):
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    assert re.search(r"^plt\.show\(\)", code, re.MULTILINE)
    assert re.search(r"^assert ", code, re.MULTILINE)


@pytest.mark.parametrize("name", sg.__all__)
def test_a_public_name_is_in_the_reference(name):
    reference = "".join(page.read_text("utf-8") for page in (DOCS / "reference").glob("*.md"))
    assert re.search(rf"^\.\. auto\w+:: pl_shadowgrouping\.{name}$", reference, re.MULTILINE)


@pytest.mark.parametrize("name", sg.__all__)
def test_a_public_name_has_an_example(name):
    """Pytest runs these examples as doctests."""
    assert doctest.DocTestParser().get_examples(inspect.getdoc(getattr(sg, name)))
