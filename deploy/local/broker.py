"""The embedded MQTT broker, on loopback only. Run as a module, it serves until its input closes."""

import logging
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
# The largest packet that MQTT allows; the broker's own default is 20 kB.
MOST_PAYLOAD_BYTES = 268_435_455
START_WAIT_S = 20
RESTART_AFTER_S = 1.0


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def wait_for_listener(port: int, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + START_WAIT_S
    while process.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection((LOOPBACK, port), timeout=1).close()
            return
        except OSError:
            time.sleep(0.02)
    raise OSError(f"the broker did not start on {LOOPBACK}:{port}")


@contextmanager
def embedded_broker(port: int | None = None) -> Iterator[str]:
    """Yields its URL. It has its own session, so that Ctrl-C leaves it up while the agents wind down."""
    port = port or free_port()
    command = [sys.executable, "-P", "-m", __name__, str(port)]

    def start() -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
        )

    child, closing = start(), threading.Event()

    def keep_running() -> None:
        nonlocal child
        while not closing.wait(RESTART_AFTER_S):
            if child.poll() is not None:
                log.warning(
                    "The embedded broker stopped with exit code %s, and is restarted", child.returncode
                )
                child.communicate()
                child = start()

    keeper = threading.Thread(target=keep_running, daemon=True)
    try:
        wait_for_listener(port, child)
        keeper.start()
        yield f"mqtt://{LOOPBACK}:{port}"
    finally:
        closing.set()
        if keeper.is_alive():
            keeper.join()
        child.kill()
        child.communicate()


def _serve(port: int) -> None:
    from iotcore import IotCoreBroker

    def leave_with_the_parent() -> None:
        sys.stdin.buffer.read()
        os._exit(0)

    logging.disable()  # It logs every packet as an error.
    threading.Thread(target=leave_with_the_parent, daemon=True).start()
    IotCoreBroker(listen=LOOPBACK, port=port, max_payload_size=MOST_PAYLOAD_BYTES).run_forever()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
