"""The examples in the README and the docs work, and their links lead somewhere."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import pfk
from pfk.cli import main

ROOT = Path(__file__).parents[1]
PUBLIC = {
    name.strip("_"): getattr(module, name)
    for module in (pfk, pfk.models, pfk.direct, pfk.plots)
    for name in module.__all__
}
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
    assert [name for name in PUBLIC if name not in text] == []


@pytest.mark.quick
def test_the_api_page_has_everything_public():
    lines = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").splitlines()
    shown = {line.rpartition(".")[2] for line in lines if line.startswith(":::")}
    assert {name for name, value in PUBLIC.items() if callable(value)} <= shown


@pytest.mark.quick
def test_each_public_function_says_what_it_takes_and_gives_with_an_example():
    functions = [value for value in PUBLIC.values() if inspect.isfunction(value)]
    for kind in (pfk.Draws, pfk.Fit, pfk.Report):
        methods = inspect.getmembers(kind, inspect.isfunction)
        functions += [method for name, method in methods if not name.startswith("_")]
    lacking = []
    for function in functions:
        signature = inspect.signature(function)
        wanted = [f"{name}:" for name in signature.parameters if name != "self"]
        wanted += ["Args:"] * bool(wanted) + [">>>"]
        wanted += ["Returns:"] * (signature.return_annotation not in (None, "None"))
        lacking += [(function.__name__, part) for part in wanted if part not in function.__doc__]
    assert len(functions) > 40
    assert lacking == []
