"""The code in the README and the manual runs."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

import kantoropt as ko
from kantoropt.cli.run import _parser, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = [
        part.strip()
        for block in blocks(page, "sh")
        for line in block.splitlines()
        for part in line.split("&&")
    ]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("kantoropt ")]


def pages_with(found):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if found(page)], ids=lambda page: page.stem
    )


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    shutil.copytree(ROOT / "examples", "examples")


@pages_with(lambda page: blocks(page, "python"))
def test_python_blocks_run_and_give_something(page, capsys):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert capsys.readouterr().out or len(os.listdir()) > 1


@pages_with(lambda page: blocks(page, "toml"))
def test_problem_files_solve(page):
    for block in blocks(page, "toml"):
        Path("problem.toml").write_text(block, encoding="utf-8")
        assert ko.solve(ko.load("problem.toml")).status == "optimal"


@pages_with(commands)
def test_commands_have_the_flags_shown(page):
    assert all(_parser().parse_args(arguments).run for arguments in commands(page))


def test_the_tutorials_commands_run():
    page = ROOT / "docs" / "tutorial.md"
    Path("erasure.toml").write_text(blocks(page, "toml")[0])
    assert [main(arguments) for arguments in commands(page)] == [0, 0, 0]


def test_the_readme_shows_what_its_command_prints(capsys):
    page = ROOT / "README.md"
    assert main(commands(page)[0]) == 0
    assert "0.248963 k_B" in capsys.readouterr().out and "0.248963" in page.read_text(encoding="utf-8")
