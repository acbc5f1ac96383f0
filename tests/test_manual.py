"""The manual's links lead somewhere, and its commands and examples run."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from support import ROOT, blocks, fleetvpp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(
        r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), re.MULTILINE
    )
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_every_package_goes_into_the_wheel():
    tools = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = [path.parent for top in tools["package-dir"].values() for path in (ROOT / top).rglob("*.py")]
    assert {".".join(("fleetvpp", *folder.relative_to(ROOT).parts)) for folder in folders} == set(
        tools["packages"]
    )


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readmes_commands_run_one_after_another(clone):
    commands = [
        line
        for block in blocks("../README.md", "sh")
        for line in block.splitlines()
        if line.startswith("fleetvpp ")
    ]
    assert len(commands) >= 8
    for command in commands:
        _, name, *arguments = shlex.split(command, comments=True)
        # Other tests run these as separate processes.
        assert fleetvpp(name, *arguments, *["--in-process"] * (name in ("up", "replay"))).stdout


@pytest.mark.slow
def test_the_python_examples_run(clone):
    said = [
        subprocess.run(
            [sys.executable, "-P", "-c", example], capture_output=True, text=True, check=True
        ).stdout
        for example in blocks("python.md", "python")
    ]
    assert "complete: True" in said[0] and "'MemberStatement'" in said[0]
    bound, objective = map(float, said[1].splitlines()[1].split(" <= "))
    assert bound <= objective + 1e-6
