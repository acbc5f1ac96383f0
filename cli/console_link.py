"""Says where the console is, and opens it in a browser when a person is watching."""

import os
import signal
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from fleetvpp.cli import logs
from fleetvpp.console.service import Console


def has_person() -> bool:
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr))


@contextmanager
def console_beside(headless: bool) -> Iterator[Console]:
    """For a person, but not for a script, it opens a browser, paces simulated time and outstays the run."""
    from fleetvpp.console.service import Console

    watched = not headless and has_person()
    with Console(None, "watched" if watched else "full", partial(announce, watched=watched)) as opened:
        yield opened
        if watched and opened.is_open:
            logs.say(f"\nThe console stays open at {opened.url}. Press Ctrl-C to close it.")
            with suppress(KeyboardInterrupt):
                while True:
                    signal.pause()


def announce(opened: Console, watched: bool) -> None:
    access, link = opened.access, f"{opened.url}/#token={opened.access.token}"
    if access.is_given:
        logs.say(f"The console is at {opened.url}")
    elif access.token_file and not watched:  # A log is no place for a token.
        logs.say(f"The console is at {opened.url}, and its token is in {access.token_file}")
    else:
        logs.say(f"The console is at {link}")
    # Without a display, Python would start a text browser on our terminal.
    if watched and (
        sys.platform == "darwin" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}
    ):
        threading.Thread(target=webbrowser.open, args=(link,), daemon=True).start()
