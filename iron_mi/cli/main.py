"""The `iron-mi` command: parse, run, and turn errors into one line and an exit status."""

from __future__ import annotations

import os
import select
import signal
import sys
from collections.abc import Sequence

from iron_mi.cli import commands
from iron_mi.cli.doctor import doctor
from iron_mi.cli.inspect import inspect
from iron_mi.cli.memory import is_out_of_memory, memory_remedy
from iron_mi.cli.parsing import Command, parse
from iron_mi.errors import InputError, IronError

COMMANDS: dict[str, Command] = {
    "fit": commands.fit,
    "view": commands.view,
    "render": commands.render,
    "export": commands.export,
    "eval": commands.evaluate,
    "synth": commands.synth,
    "inspect": inspect,
    "doctor": doctor,
}


def _run(arguments: Sequence[str]) -> int:
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    handlers = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        return parse(COMMANDS, arguments or ["--help"])() or 0
    except (Exception, KeyboardInterrupt) as error:
        if interrupted:  # inside Dr.Jit or Mitsuba, the interruption comes back as some other error
            resumes = " The same command resumes the fit." if "fit" in arguments[:1] else ""
            print(f"iron-mi: interrupted.{resumes}", file=sys.stderr)
            return 1
        if is_out_of_memory(error):
            print(f"iron-mi: out of memory. {memory_remedy(arguments[0])}", file=sys.stderr)
            return 1
        if not isinstance(error, IronError):
            raise
        print(f"iron-mi: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _is_abandoned(descriptor: int) -> bool:
    """Whether a pipe's reader has left. Windows cannot tell, and is taken at its word."""
    if not hasattr(select, "poll"):
        return True
    poll = select.poll()
    poll.register(descriptor, select.POLLOUT)
    return any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0))


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(sys.argv[1:] if arguments is None else arguments)
        finally:
            print(end="", flush=True)  # a closed pipe must show here, and not as Python exits
    except BrokenPipeError:
        abandoned = [descriptor for descriptor in (1, 2) if _is_abandoned(descriptor)]
        if not abandoned:  # some other pipe, and so a fault
            raise
        with open(os.devnull, "w") as nowhere:
            for descriptor in abandoned:
                os.dup2(nowhere.fileno(), descriptor)  # for what is still buffered
        return 1
