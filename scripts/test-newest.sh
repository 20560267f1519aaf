#!/bin/sh
# test-newest.sh WHEEL FOLDER: the quick capture tests on a newer Python, with the newest libraries that the pins allow.
# They need no torch, whose Linux wheel is a download of gigabytes.
set -eu
version=3.13  # the newest for which every dependency has a wheel

if "python$version" -c "" 2>/dev/null; then
    python=python$version
elif prefix=$(pyenv prefix $version 2>/dev/null); then
    python=$prefix/bin/python
elif command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$2/python" --channel conda-forge "python=$version"
    python=$2/python/bin/python
else
    echo "Python $version is needed: install it, pyenv's build of it, or micromamba." >&2
    exit 1
fi

"$python" -m venv "$2/env"
"$python" - >"$2/requirements.txt" <<'END'
import pathlib, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
print(*(line for line in project["dependencies"] if not line.startswith(("torch", "transformers"))), sep="\n")
print(*extras["raw"], *extras["heic"], *extras["video"], sep="\n")
print(*(line for line in extras["dev"] if line.startswith("pytest")), sep="\n")
END
"$2/env/bin/pip" install --quiet --requirement "$2/requirements.txt"
"$2/env/bin/pip" install --quiet --no-deps "$1"
# tests/conftest.py imports torch, and test_inspect.py needs it. The other two files are slow.
"$2/env/bin/pytest" --confcutdir tests/capture tests/capture -rfE --ignore tests/capture/test_inspect.py \
    --ignore tests/capture/test_setting.py --ignore tests/capture/test_properties.py
