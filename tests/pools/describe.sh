#!/usr/bin/env bash
# Prints the manifest of a tree: modes, owners, links, times, targets and contents.
set -euo pipefail
export LC_ALL=C
cd "$1"
find . -mindepth 1 \( -type d -printf '%p %M %U:%G %T@\n' -o -printf '%p %M %U:%G %T@ %n %s %l\n' \) | sort
find . -type f -print0 | sort -z | xargs -0 sha256sum
