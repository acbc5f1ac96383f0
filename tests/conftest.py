import fcntl
import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support", "depots", "chargers", "faulty_plant", "toy_hosts")

from support import SMALL, fleetvpp_process  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
gc.set_threshold(100_000)  # As the commands do.
settings.load_profile("seeded")
os.environ.pop("FLEETVPP_BROKER", None)
# A background job ignores Ctrl-C, and so would every command that the tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def run_once(tmp_path_factory):
    """Runs a command once for all tests and all workers, and returns its folder."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def run(name, *arguments):
        with (base / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (base / name / "stdout").exists():
                done = fleetvpp_process(*arguments, "--out", base / name)
                (base / name / "stderr").write_text(done.stderr)
                (base / name / "stdout").write_text(done.stdout)
        return base / name

    return run


@pytest.fixture(scope="session")
def small_run(run_once):
    return run_once("small", "up", SMALL, "--in-process")
