import re
import shlex
from pathlib import Path

import jax
import pytest

from jmr.cli import app
from jmr.cli.reference import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language, start=""):
    """The pages' examples in which some line starts with `start`."""
    pattern = rf"(?<!-->\n)^```{language}\n(.*?)^```"
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)
        )
        if any(line.startswith(start) for line in code.splitlines())
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.numpy_rank_promotion("allow"):
        exec(code, names)
    assert len(names) > 2


def command_lines(code):
    lines = (line for line in code.splitlines() if line.startswith("jmr "))
    return [shlex.split(line, comments=True)[1:] for line in lines]


@pytest.mark.parametrize("code", blocks("sh", start="jmr "))
def test_shell_examples_parse(code):
    for words in command_lines(code):
        assert app._parse(words) is not None


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("sh", start="jmr phantom"))
def test_shell_examples_run_if_they_make_their_own_data(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in command_lines(code):
        assert app.main(words) == 0


def test_the_reference_is_that_of_the_declarations():
    assert (ROOT / "docs/commands.md").read_text() == reference()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]
