#!/bin/sh
# Keeps updatedb out of mounted pools, since it would write their file names to the system's drive.
# The package runs this when it is installed and when updatedb's settings appear, and so does `regenfs setup`.
set -eu
settings=${DPKG_ROOT:-}/etc/updatedb.conf
line='^[[:space:]]*PRUNEFS[[:space:]]*=[[:space:]]*"'
if [ ! -f "$settings" ] || grep -qi "$line"'\(.* \)\?fuse\.regenfs[ "]' "$settings"; then
  exit 0
elif grep -q "$line" "$settings"; then
  sed -i --follow-symlinks "s/$line/&fuse.regenfs /" "$settings"
else
  printf '\nPRUNEFS="fuse.regenfs"\n' >>"$settings"
fi
echo "Added fuse.regenfs to PRUNEFS in $settings"
