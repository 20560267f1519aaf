#!/bin/sh
# make-environment.sh PYTHON FOLDER: a virtual environment with the build of torch that suits this machine.
set -eu
"$1" -m venv "$2"
pip="$2/bin/pip"
torch="torch==2.13.0"  # the oldest that is allowed, so that the tests meet it

if [ "$(uname)" = Linux ] && ! nvidia-smi >/dev/null 2>&1; then
    # PyPI's Linux build brings gigabytes of CUDA. Look for a local CPU wheel, then in PyTorch's own index.
    "$pip" install --quiet --no-deps --no-index "$torch+cpu" 2>/dev/null ||
        "$pip" install --quiet --no-deps --retries 1 --timeout 10 --index-url https://download.pytorch.org/whl/cpu "$torch" ||
        echo "No CPU build of torch could be had; installing PyPI's." >&2
fi
"$pip" install --quiet "$torch"
