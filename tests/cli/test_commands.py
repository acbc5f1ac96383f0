import subprocess
import sys

import pytest

from fleetvpp.cli.main import COMMANDS
from support import ROOT, fleetvpp

EVERY_HELP = """
import contextlib, sys
from fleetvpp.cli.main import COMMANDS, main
for name in COMMANDS:
    sys.argv = ["fleetvpp", name, "--help"]
    with contextlib.suppress(SystemExit):
        main()
print(*sys.modules)
"""


def test_every_command_has_its_help_without_a_heavy_library():
    done = subprocess.run(
        [sys.executable, "-P", "-c", EVERY_HELP], capture_output=True, text=True, check=True
    )
    assert [name for name in COMMANDS if f"Usage: fleetvpp {name} " not in done.stdout] == []
    loaded = set(done.stdout.splitlines()[-1].split())
    assert loaded & {"numpy", "asyncio", "rich", "fleetvpp.protocol"} == set()


def test_the_help_and_the_manual_list_the_same_commands():
    listed = [line.split()[0] for line in fleetvpp("--help").stdout.split("Commands:\n")[1].splitlines()]
    assert listed == [name for name in COMMANDS if name != "container"]
    manual = (ROOT / "docs" / "commands.md").read_text()
    assert [name for name in listed if f"`{name} " not in manual and f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    "command",
    [
        "simulate --window-hours nan",
        "simulate --limit-kw nan",
        "simulate --min-current-a nan",
        "simulate --hourly-prices 1,2",
        "dispatch a b --site-limit =3",
        "charger ws://127.0.0.1/x --energy-kwh nan",
        "inspect a --timezone Mars/Olympus",
        "replay a --price-zone ES",
        "replay a --activations b --activation-share nan",
    ],
)
def test_a_bad_option_is_named(command):
    words = command.split()
    assert words[-2] in fleetvpp(*words, expect=2).stderr
