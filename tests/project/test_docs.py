"""The manual's code runs as written, as does that of each release's manual, and its links and flags are real.

A block that cannot run in a test has `<!-- not run: the reason -->` on the line before it.
"""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

from sps.base.settings import DEFAULTS, OPTIONS, flag_of
from sps.cli import COMMANDS, main, parser_of
from sps.cli.options import given_settings
from sps.io.config import settings_from

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+? -->\n)?^ *```(\w*)\n((?s:.*?))^ *```", re.MULTILINE)
CODE = ("sh", "python")
NOT_CODE = ("text", "toml", "json", "csv")


def blocks(page):
    """Each fenced block's mark, language and text."""
    return BLOCK.findall(page.read_text())


def name_of(page):
    return str(page.relative_to(ROOT))


def shell_lines(code):
    return [line.strip() for line in code.replace("\\\n", " ").splitlines() if line.strip()]


def run_line(line):
    """Run a plain call of sps in this process, which is quicker, and anything else in bash."""
    words = shlex.split(line, comments=True)
    if words[:1] == ["sps"] and not re.search(r"[|<>&;$]", line.partition(" #")[0]):
        assert main(words[1:]) == 0, line
    else:
        subprocess.run(["bash", "-ec", f'sps() {{ "$0" -m sps "$@"; }}\n{line}', sys.executable], check=True)


def runnable(text):
    """The language and the code of each block that a test runs."""
    return [(language, code) for mark, language, code in BLOCK.findall(text) if language in CODE and not mark]


def released_examples():
    """The examples of each release's pages. Those that today's manual has word for word are run there."""
    today = [runnable(page.read_text()) for page in PAGES]
    for path in sorted(ROOT.glob("tests/fixtures/releases/*/examples.md")):
        for section in path.read_text().split("\n## ")[1:]:
            examples = runnable(section)
            if not any(all(example in page for example in examples) for page in today):
                yield pytest.param(examples, id=f"{path.parent.name} {section.splitlines()[0]}")


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")  # not a link: a page may write there
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))

    def run(examples):
        names = {}
        for language, code in examples:
            if language == "python":
                exec(code, names)
            else:
                for line in shell_lines(code):
                    run_line(line)

    return run


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page.read_text())], ids=name_of)
def test_the_code_on_a_page_runs(page, run_examples):
    run_examples(runnable(page.read_text()))


@pytest.mark.parametrize("examples", list(released_examples()))
def test_the_examples_of_a_release_still_run(examples, run_examples):
    """Sheets are slow, and today's pages draw them, so a search here draws none."""
    search = re.compile(rf"^sps (?!{'|'.join(COMMANDS)})(?!.*plot)", re.MULTILINE)
    run_examples([(language, search.sub("sps --no-plots ", code)) for language, code in examples])


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_code_that_is_not_run_is_marked_and_parses(page):
    prose = BLOCK.sub("", page.read_text())
    assert re.findall(r"^ {4,}(?:sps|make|pip|python3?|dask) .*", prose, re.MULTILINE) == [], "fence these as sh"
    for _, language, code in blocks(page):
        assert language in CODE + NOT_CODE, code
        if language == "python":
            compile(code, page.name, "exec")
        elif language == "sh":
            for line in shell_lines(code):
                check_flags(shlex.split(line, comments=True))


def check_flags(words):
    if words[:1] == ["sps"]:
        command, *rest = words[1:] if words[1] in COMMANDS else ["search", *words[1:]]
        settings_from(None, given_settings(parser_of(command).parse_intermixed_args(rest)))
    elif words[:1] == ["make"]:
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_setting_is_in_the_reference():
    text = (ROOT / "docs" / "options.md").read_text()
    flags = [flag_of(f"no_{name}" if getattr(DEFAULTS, name) is True else name) for name in OPTIONS]
    assert [flag for flag in flags if f"`{flag}" not in text] == []
