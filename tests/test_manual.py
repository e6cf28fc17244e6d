"""The examples in the README and the docs work, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import pfk
from pfk.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    """`python` and `sh` blocks are run. `console` blocks take minutes, and are only parsed."""
    shutil.copytree(ROOT / "pfk" / "data", tmp_path / "pfk" / "data")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for kind, code in re.findall(r"```(python|sh|console)\n(.*?)```", text, re.DOTALL):
        if kind == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, command, *arguments = shlex.split(line.removeprefix("$ "))
            assert program == "pfk"
            if kind == "console":
                main.commands[command].make_context(command, arguments)
            else:
                result = CliRunner().invoke(main, [command, *arguments], catch_exceptions=False)
                assert result.exit_code == 0, result.output
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.quick
def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (pfk, pfk.models, pfk.direct, pfk.plots):
        assert [name for name in module.__all__ if name.strip("_") not in text] == []
