import doctest
import re
import runpy

import pytest
import torch
from helpers import ROOT, needs_current_kornia, public_names

import torchpersp as tp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCUMENTED = {name: thing for name, thing in public_names().items() if ">>>" in thing.__doc__}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_snippets_of_a_page_run_in_order(page):
    if page.stem == "migrating":
        needs_current_kornia()
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["tp"] is tp


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(
        DOCUMENTED[name].__doc__, {"tp": tp, "torch": torch}, name, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_commands_and_files_that_pages_name_exist():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    targets = set(re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert set(re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE)) == targets
    for path in re.findall(r"\b(?:docs|examples|tests)/[\w/]+\.\w+", text):
        assert (ROOT / path).exists(), path


def test_the_files_that_comments_and_pages_name_exist():
    sources = [p for p in (ROOT / "torchpersp").rglob("*") if p.suffix in (".py", ".h", ".cpp")]
    text = "\n".join(path.read_text("utf-8") for path in (*sources, *PAGES))
    known = "\n".join(path.as_posix() for path in sources) + "\n"
    folders = "reference|operators|base|geometry|imaging|cpu/csrc"
    for name in set(re.findall(rf"(?<!tests/)\b(?:{folders})/[a-z_/]+\.(?:py|h|cpp)\b", text)):
        assert f"/{name}\n" in known, name


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^### (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted([*public_names(), "transforms.RandomPerspective"])


@pytest.mark.slow
def test_the_api_page_is_current():
    written = runpy.run_path(ROOT / "docs/write_api.py")["page"]()
    assert (ROOT / "docs/api.md").read_text("utf-8") == written, "run make format"


def test_the_gallery_shows_every_example():
    programs = [p for p in (ROOT / "examples").glob("*.py") if "def main(" in p.read_text("utf-8")]
    shown = re.findall(r"\(images/(\w+)\.jpg\)", (ROOT / "docs/examples.md").read_text("utf-8"))
    assert sorted(shown) == sorted(program.stem for program in programs)


def test_the_readmes_figures_are_the_ranges_of_their_rows():
    summary = runpy.run_path(ROOT / "benchmarks/report.py")["summary"]
    page, readme = (p.read_text("utf-8") for p in (ROOT / "docs/performance.md", PAGES[0]))
    assert summary(page) in readme
    assert not re.search(r"\d times", readme), "a figure outside the table is tied to no row"
