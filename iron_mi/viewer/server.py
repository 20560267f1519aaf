"""Serving a run's page, and keeping it current."""

from __future__ import annotations

import io
import os
import socket
import sys
import threading
import webbrowser
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

from iron_mi.errors import InputError
from iron_mi.viewer.snapshot import WatchedRun

POLL_SECONDS = 1.0


class Viewer:
    """Mitsuba and torch run only on the thread that calls `refresh`; viser's threads just wake it."""

    def __init__(self, path: Path, host: str, port: int) -> None:
        """Listens on the first free port from `port`, or on any if that is 0."""
        if find_spec("viser") is None:
            raise InputError("view", "viser is not installed", 'Run `pip install ".[view]"` in iron-mi\'s folder.')
        import viser

        from iron_mi.viewer.page import Page

        _require_address(host)
        self._run, self._woken = WatchedRun(path), threading.Event()
        self._run.changed()
        snapshot = self._run.read()
        name = _run_name(self._run.folder.path)
        with redirect_stdout(io.StringIO()):  # its banner
            self._server = viser.ViserServer(host, port, label=name, verbose=False)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._server.get_port()}"
        self._page = Page(self._server, name, self._woken.set)
        self._page.show(snapshot)

    def open_browser(self) -> None:
        """Only on a desktop: without one, Python would start a text browser in the terminal."""
        if sys.platform in ("darwin", "win32") or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
            threading.Thread(target=webbrowser.open, args=[self.url], daemon=True).start()

    def refresh(self) -> None:
        """Wait a moment, then bring the page up to date with the run and the controls."""
        chosen = self._woken.wait(POLL_SECONDS)
        self._woken.clear()
        try:
            if self._run.changed():
                self._page.show(self._run.read())
            elif chosen:
                self._page.draw_object()
        except (InputError, OSError) as error:  # a fit may remove a file as we open it; the next change mends that
            self._page.say(str(error))

    def close(self) -> None:
        with redirect_stdout(io.StringIO()):
            self._server.stop()


def _run_name(folder: Path) -> str:
    """Every run's asset folder has the same name, so it goes by its run's."""
    folder = folder.resolve()
    name = folder.parent.name if folder.name == "asset" else folder.name
    return name.encode(errors="replace").decode()  # a file name need not be Unicode


def _require_address(host: str) -> None:
    """viser would wait for ever on an address that is not this machine's."""
    try:
        socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except (OSError, TypeError) as error:
        remedy = "Give one of this machine's addresses, or leave --host out."
        raise InputError("--host", f"{host!r} cannot be listened on ({error})", remedy) from error
