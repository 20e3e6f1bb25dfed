"""The manual's commands run as written, and its links and flags are real."""

import re
import subprocess
import sys

import pytest
from conftest import ROOT

from sps.base.settings import DEFAULTS, OPTIONS, flag_of

PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["tutorial", "python", "options", "training"])
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)
    assert blocks
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        else:
            subprocess.run(["bash", "-ec", f'sps() {{ "$0" -m sps "$@"; }}\n{code}', sys.executable], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
