"""What a container does before its agent or the console starts."""

import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

from fleetvpp.deploy.local import run_folder
from fleetvpp.protocol.setup import Setup

# The solvers, as the image's build compiled them. numba reads a cache only where it may also write.
_COMPILED = Path(sys.prefix) / "compiled"


def use_compiled_solvers() -> None:
    if _COMPILED.is_dir() and (cache := os.environ.get("NUMBA_CACHE_DIR")):
        shutil.copytree(_COMPILED, cache, dirs_exist_ok=True)


def adopt(given: Path, data: Path) -> Setup:
    """The agent's setup. Its state stays, however the setup has changed, unless it is another plant's."""
    text = (given / run_folder.SETUP_FILE).read_text(encoding="utf-8")
    setup = run_folder.read_setup(given)
    if (data / run_folder.SETUP_FILE).exists() and run_folder.read_setup(data).plant != setup.plant:
        # The setup goes last, so that a crash on the way cannot leave old state that nothing marks as old.
        run_folder.make_room(data, sorted(run_folder.RUN_ENTRIES, key=run_folder.SETUP_FILE.__eq__))
    run_folder.write_whole(data / run_folder.SETUP_FILE, text)
    if (endpoints := given / run_folder.ENDPOINTS_FILE).exists():
        run_folder.write_whole(data / endpoints.name, endpoints.read_text(encoding="utf-8"))
    return setup


def wait_for_plant(data: Path, plant: str) -> None:
    """The recorder's folder may still hold an earlier plant's run."""
    while True:
        with suppress(FileNotFoundError):
            if run_folder.read_setup(data).plant == plant:
                return
        time.sleep(0.5)
