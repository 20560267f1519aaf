"""Progress that reads well both in a terminal and in a log file."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

LOG_SECONDS = 15.0


class Reporter(Protocol):
    def __call__(self, activity: str, fraction: float | None = None) -> None:
        """Say how far an activity has come, or without `fraction` just say something."""


def silent(activity: str, fraction: float | None = None) -> None:
    pass


class _Display:
    def __init__(self, bar: Progress | None) -> None:
        self.bar = bar
        self.task = None if bar is None else bar.add_task("Starting", total=1, remaining="")
        self.activity, self.start, self.logged = "", (0.0, 0.0), 0.0

    def __call__(self, activity: str, fraction: float | None = None) -> None:
        now = time.monotonic()
        if fraction is None:
            print(activity, file=sys.stderr, flush=True)
            return
        if activity != self.activity:
            self.activity, self.start, self.logged = activity, (now, fraction), -LOG_SECONDS
        elapsed, done = now - self.start[0], fraction - self.start[1]
        remaining = ""
        if elapsed > 2 and done > 0:
            remaining = "{}:{:02} left".format(*divmod(round(elapsed / done * (1 - fraction)), 60))
        if self.bar is not None and self.task is not None:
            self.bar.update(self.task, description=activity, completed=fraction, remaining=remaining)
        elif now - self.logged >= LOG_SECONDS:
            self.logged = now
            print(f"{activity}: {fraction:.0%} {remaining}".rstrip(), file=sys.stderr, flush=True)


@contextmanager
def reporting(enabled: bool = True) -> Iterator[Reporter]:
    """A bar on a terminal, and a plain line now and then anywhere else. Both go to standard error."""
    console = Console(stderr=True)
    if not enabled or not console.is_terminal:
        yield _Display(None) if enabled else silent
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[remaining]}"),
    )
    with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
        yield _Display(bar)
