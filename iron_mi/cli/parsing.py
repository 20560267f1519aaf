"""From the arguments to a command. tyro parses them; its help is tidied and its complaints are cut to one line."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from difflib import get_close_matches
from functools import partial, wraps
from importlib.metadata import version
from io import StringIO
from typing import Any

import tyro

from iron_mi.capture.wording import one_of
from iron_mi.errors import InputError

Command = Callable[..., int | None]
DESCRIPTION = "Flash photographs or a video in, a mesh with relightable materials out. --version prints the version."
_BOX = str.maketrans(dict.fromkeys("╭╮╰╯│─•", " "))
_VALUES = {"INT": "a whole number", "FLOAT": "a number", "METRES": "a number", "FLOAT FLOAT FLOAT": "three numbers"}


def parse(commands: Mapping[str, Command], arguments: Sequence[str]) -> Callable[[], int | None]:
    name = arguments[0]
    if "--version" in arguments:
        return partial(print, f"iron-mi {version('iron-mi')}")
    if {"-h", "--help"} & {*arguments}:
        return partial(print, _help(commands, [name] * (name in commands)), end="")
    if name not in commands:
        cause = f"{name!r} is not a command" + _guess(name, [*commands])
        raise InputError("usage", cause, "See `iron-mi --help`.")
    complaint = StringIO()
    try:
        with redirect_stderr(complaint):
            return _tyro(commands, arguments)
    except SystemExit as stop:
        if not stop.code:
            raise
        cause = _cause(_plain(complaint.getvalue()), arguments, _plain(_help(commands, [name])))
        raise InputError("usage", cause, f"See `iron-mi {name} --help`.") from None


def _tyro(commands: Mapping[str, Command], arguments: Sequence[str], *markers: Any) -> Callable[[], int | None]:
    def deferred(command: Command) -> Callable[..., Any]:
        return wraps(command)(lambda *args, **kwargs: partial(command, *args, **kwargs))

    return tyro.extras.subcommand_cli_from_dict(
        {name: deferred(command) for name, command in commands.items()},
        prog="iron-mi",
        description=DESCRIPTION,
        args=arguments,
        config=(tyro.conf.FlagCreatePairsOff, tyro.conf.PositionalMetavarFromFieldName, *markers),
    )


def _help(commands: Mapping[str, Command], words: Sequence[str]) -> str:
    """Without Python's None and False, which say nothing to a user. The parser itself still takes "None"."""
    with redirect_stdout(printed := StringIO()):
        try:
            _tyro(commands, [*words, "--help"], tyro.conf.DisallowNone)
        except SystemExit as stop:
            if stop.code:
                raise
    text = re.sub(r"\s+\(default:\s+(None|False)\)", "", printed.getvalue())  # tyro draws no boxes into a string
    return re.sub(r"(?m) +$", "", re.sub(r"\{(FLOAT[ A-Z]*)\}", r"\1", text).replace("•", " "))


def _plain(text: str) -> str:
    return " ".join(re.sub(r"\x1b\[[0-9;]*m|-{4,}", "", text).translate(_BOX).split())


def _guess(word: str, known: Sequence[str]) -> str:
    return "".join(f" (perhaps {close})" for close in get_close_matches(word, known, 1, 0.7))


def _cause(complaint: str, arguments: Sequence[str], manual: str) -> str:
    """The mistake that tyro complains of, without the headings and the help that it repeats."""
    flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", manual)
    given = [word.partition("=")[0] for word in arguments if re.match(r"--?[a-zA-Z]", word)]
    if unknown := [flag for flag in given if flag.replace("_", "-") not in flags]:
        return f"{arguments[0]} has no {unknown[0]}" + _guess(unknown[0], flags)
    if found := re.search(r"invalid choice ('.*') for argument '(\S+)'\. Expected one of \((.*?)\)", complaint):
        choices = re.findall("'(.*?)'", found[3])
        return f"{found[2]} takes {one_of(choices)}, not {found[1]}"
    if found := re.search(r"(?:Error parsing |Missing value for argument ')(-[\w-]+)", complaint):
        values = re.search(rf"{found[1]} ((?:INT|FLOAT|METRES)(?: FLOAT)*)\b", manual)
        return f"{found[1]} needs {_VALUES.get(values[1] if values else '', 'a value')}"
    if "Missing from" in complaint:
        missing = re.findall(r"(?:Missing from [^:]*:|\(required\)) (-\w [A-Z]+|[A-Z]+\b)", complaint)
        return f"{arguments[0]} needs {' and '.join(missing)}"
    complaint = re.split("Perhaps you meant|For full helptext|Arguments are applied", complaint)[0].strip()
    if found := re.search(r"Unrecognized.* options: (.*)", complaint):
        return f"{arguments[0]} does not expect {re.sub(r' [(]applied to [^)]*[)]', '', found[1])}"
    return complaint
