#!/bin/sh
# check-source.sh BIN: types and import layers. Neither tool follows setuptools' package-dir, so both
# read a copy of the source laid out as it is installed.
set -eu
bin=$(cd "$1" && pwd)
project=$PWD
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R iron_mi examples benchmarks scenes "$copy"
cp -R integrators "$copy/iron_mi"
cd "$copy"
"$bin/mypy" --config-file "$project/pyproject.toml" --cache-dir "$project/.mypy_cache" iron_mi examples benchmarks scenes
"$bin/lint-imports" --config "$project/pyproject.toml" --no-cache
