"""The manual's links lead somewhere, and its commands and examples run."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from consoles import Api
from typer.main import get_command

from fleetvpp.cli.main import COMMANDS, make_app
from support import ROOT, blocks, endpoints, fleetvpp, mosquitto, running, tool, wait_until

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
    sources = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert tools["package-dir"] == {f"fleetvpp.{name}": name for name in sources}
    assert all(f"!{name}\n" in (ROOT / ".dockerignore").read_text() for name in sources)


def commands(page):
    """The words of each `fleetvpp` command in its examples, and of each `cd` by itself."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    own = [line for line in lines if re.fullmatch(r"fleetvpp .*|cd \S+", line)]
    return [shlex.split(line, comments=True) for line in own]


# These wait for a plant, or until they are stopped. The last test below and those of the gateways, of
# deployment and of live recordings run their like.
SERVING_PAGES = ("chargers.md", "mqtt-chargers.md", "recordings.md")
SERVING = re.compile(r"fleetvpp (console|agent|status http)")
# Those that go on from the README's folders
AFTER_THE_README = ("console.md", "deployment.md", "operations.md")
BY_THEMSELVES = [
    page.name for page in PAGES[1:] if commands(page) and page.name not in (*SERVING_PAGES, *AFTER_THE_README)
]


def test_every_command_in_an_example_is_well_formed():
    written = [words[1:] for page in PAGES for words in commands(page) if words[0] == "fleetvpp"]
    assert len(written) > 25
    for name, *arguments in written:
        get_command(make_app(COMMANDS)).commands[name].make_context(name, arguments)


def flags(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


def test_the_manual_names_every_option_and_no_other():
    options = {
        option
        for command in get_command(make_app(COMMANDS)).commands.values()
        if not command.hidden
        for parameter in command.params
        for option in parameter.opts
        if option.startswith("--") and not parameter.hidden
    }
    text = "".join(page.read_text() for page in PAGES)
    assert options - flags(text) == set()
    of_benchmarks = flags("".join(path.read_text() for path in (ROOT / "benchmarks").glob("*.py")))
    assert flags(re.sub(r".*docker.*", "", text)) - options - of_benchmarks == {"--help"}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def follow(page):
    for words in commands(page):
        if words[0] == "cd":
            os.chdir(words[1])
        elif not SERVING.match(" ".join(words)):
            # Other tests run these as separate processes.
            hosting = ["--in-process"] if words[1] in ("up", "replay") else []
            assert fleetvpp(*words[1:], *hosting).stdout


@pytest.mark.slow
def test_the_readmes_commands_run_one_after_another_and_so_do_those_that_use_its_folders(clone):
    assert len(commands("../README.md")) >= 8
    for page in ("../README.md", *AFTER_THE_README):
        follow(page)


@pytest.mark.slow
@pytest.mark.parametrize("page", BY_THEMSELVES)
def test_a_pages_commands_run_one_after_another(clone, page):
    follow(page)


@pytest.mark.slow
def test_the_examples_of_curl_and_mosquitto_pub_act_on_a_live_plant(clone, tmp_path):
    def paste(page, program, more=""):
        tool(program)
        (example,) = [block for block in blocks(page, "sh") if block.startswith(program)]
        environment = os.environ | {"URL": api.url, "no_proxy": "127.0.0.1"}
        subprocess.run(["sh", "-c", f"{example.strip()} {more}"], env=environment, check=True)

    def has_event(words):
        return any(words in event["text"] for event in api.get("events"))

    run, scenario = Path("run"), Path("scenario.toml")
    scenario.write_text(blocks("chargers.md", "toml")[0].replace("port = 9000", "port = 0"))
    with (
        mosquitto(tmp_path) as broker,
        running("up", scenario, "--out", run, "--broker", broker, "--in-process"),
        running("charger", f"{endpoints(run)['ocpp']}/garage-1"),
        running("console", run, "--broker", broker) as console,
    ):
        url = wait_until(lambda: re.search(r"http://[\d.:]+", console.stderr.readline()))[0]
        api = Api(url, token=None)
        api.until(lambda: api.get("chargers", search="garage-1")["chargers"][0]["session"])
        paste("protocol.md", "mosquitto_pub", f"-h 127.0.0.1 -p {broker.rpartition(':')[2]}")
        api.until(lambda: has_event("garage is told to charge now at garage-1"))
        paste("console.md", "curl")
        api.until(lambda: has_event("the grid restricts the plant to 100 kW"))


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
