# shellcheck shell=bash
# The store under test, inside the guest: regenfs on six disks, of which any two may fail, and a spare. zfs.sh has the same functions.

make_pool() {
  regenfs init --no-passphrase --tolerate 2 --spare /mnt/g /mnt/[a-f] >/dev/null
  open_pool
}

# Takes flags for `mount`.
# shellcheck disable=SC2120
open_pool() {
  regenfs mount --spare-after 10s "$@" /mnt/[a-g] "$POOL"
}

close_pool() {
  regenfs unmount "$POOL"
}

# The checks that follow a power cut.
open_after_a_cut() {
  regenfs check /mnt/[a-g] >/dev/null
  open_pool
}

take_a_snapshot() {
  regenfs snapshot create "$POOL" "$1" >/dev/null
}

# Fails unless all is right afterwards.
scrub_pool() {
  regenfs scrub "$POOL"
}

# Takes a condition for `jq`, and perhaps a mountpoint.
status_is() {
  { regenfs status --json "${2:-$POOL}" || true; } | jq -e "$1" >/dev/null
}

backing_is() {
  status_is "any(.backings[]; .path == \"/mnt/$1\" and .state == \"$2\")"
}

is_rebuilt_on_the_spare() {
  status_is '.state == "healthy" and .can_lose == 2 and any(.backings[]; .path == "/mnt/g" and .state == "ok")'
}

# What the owner does once a disk is plugged in again.
attach() {
  umount -q -l "/mnt/$1" || true
  mount "/mnt/$1"
}

# It has been emptied, and is the next spare.
is_taken_back() {
  backing_is "$1" spare
}

# What the owner does once the disks are back whose absence has stopped the pool.
resume() {
  local letter
  for letter; do attach "$letter"; done
  await 120 status_is '.state == "healthy"'
}

tell() {
  regenfs status "$POOL" || true
}

# Sectors of a disk that lie in the middle of stored data, at least 1 MiB apart.
sectors_with_data() {
  local shard
  find "/mnt/$1" -type f -size +1024k | sort | sed -n 1~3p | while read -r shard; do
    filefrag -e -b512 "$shard" | awk '$1 == "0:" { print $4 + 256 }'
  done
}
