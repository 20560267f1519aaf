#!/bin/sh
# Install an LLVM that Dr.Jit can use, with the system's package manager.
set -eu
as_root=$([ "$(id -u)" = 0 ] || echo sudo)

echo "Dr.Jit needs a recent LLVM library; installing one." >&2
if command -v apt-get >/dev/null; then
    $as_root apt-get update -qq
    $as_root apt-get install -y -qq libllvm19
elif command -v dnf >/dev/null; then
    $as_root dnf install -y llvm-libs
elif command -v pacman >/dev/null; then
    $as_root pacman -S --needed --noconfirm llvm-libs
elif command -v brew >/dev/null; then
    brew install llvm
fi
