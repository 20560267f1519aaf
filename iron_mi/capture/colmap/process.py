"""Run pycolmap in a process of its own.

Importing it takes over SIGTERM, and its private zlib corrupts Pillow's PNG writer if it is loaded
first. It can also abort. None of that may reach a fit.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from iron_mi.capture.feedback import Feedback
from iron_mi.errors import InputError, IronError

__all__ = ["require_pycolmap", "run_colmap"]

_WORKER = Path(__file__).with_name("worker.py")


def require_pycolmap(source: Path) -> None:
    if find_spec("pycolmap") is None:
        remedy = "Run `pip install pycolmap` or, where it has no wheel, solve them with COLMAP and give its model."
        raise InputError(source, "needs the package pycolmap to solve its cameras", remedy)


def run_colmap(source: Path, job: str, feedback: Feedback | None = None, **arguments: Any) -> Any:
    """Call the function `job` of worker.py. Arguments and result travel as JSON, and so does its news."""
    require_pycolmap(source)
    with tempfile.TemporaryDirectory(prefix="iron-mi-") as scratch:
        request, reply, messages = (Path(scratch, name) for name in ("request", "reply", "messages"))
        request.write_text(json.dumps({"job": job, "arguments": arguments, "path": list(map(str, sys.path))}))
        command = [sys.executable, "-P", str(_WORKER), str(request), str(reply)]
        with (
            messages.open("wb") as stderr,
            # The worker ends when its stdin closes, so it cannot outlive this process.
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=stderr) as worker,
        ):
            try:
                for line in worker.stdout or ():
                    news = json.loads(line) if line.startswith(b"{") else {}
                    if feedback and "message" in news:
                        feedback.say(news["message"])
                    if feedback and "fraction" in news:
                        feedback.advance(news["activity"], news["fraction"])
                worker.wait()
            finally:
                worker.kill()
        if not reply.exists():
            last = messages.read_text(errors="replace").strip().splitlines()[-1:] or ["no message"]
            raise IronError(f"{source}: pycolmap stopped with status {worker.returncode}: {last[0].strip()}")
        answer = json.loads(reply.read_text())
    if "cause" in answer:
        raise InputError(source, answer["cause"], answer["remedy"])
    return answer["result"]
