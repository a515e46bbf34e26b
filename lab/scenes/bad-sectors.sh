# shellcheck shell=bash
# `dm-error` lies under some data on two disks. Reads are right, and a scrub mends it. Unlike a real drive's bad
# sectors, these stay bad when they are written.

# Takes a disk's letter, and the first of each eight bad sectors, in order.
table() {
  local device next=0 bad
  device=$(disk "$1")
  for bad in "${@:2}"; do
    echo "$next $((bad - next)) linear $device $next"
    echo "$bad 8 error"
    next=$((bad + 8))
  done
  echo "$next $(($(blockdev --getsz "$device") - next)) linear $device $next"
}

mapped() {
  table "$1" | dmsetup create "$1"
  echo "/dev/mapper/$1"
}

spoil() {
  local letter sectors
  if [[ -e /dev/mapper/a ]]; then make_pool; else make_pool mapped; fi
  store_files files 24
  close_pool
  for letter in a c; do
    mapfile -t sectors < <(sectors_with_data "$letter" | sort -n)
    ((${#sectors[@]} > 0))
    echo "disk $letter gets ${#sectors[@]} bad blocks"
    table "$letter" "${sectors[@]}" | dmsetup reload "$letter"
    dmsetup resume "$letter"
  done
  forget_the_caches
  open_pool
}

read_and_scrub() {
  local before
  stored_files_are_whole
  echo "all files read right"
  forget_the_caches
  before=$(traffic {a..g})
  scrub_pool
  show_traffic "the scrub" "$before" {a..g}
  tell
}

# With the two disks that had them as two of the last four, no bad sector can be made up for.
is_mended() {
  status_is '[.backings[] | .corrupt_total + .io_errors_total] | .[0] > 0 and .[2] > 0'
  close_pool
  forget_the_caches
  regenfs mount --read-only /mnt/[a-d] "$POOL"
  stored_files_are_whole
  echo "all files read right from four disks, those two among them"
}

scene() {
  set_up mapped
  guest spoil
  guest read_and_scrub
  if [[ $STORE == regenfs ]]; then guest is_mended; fi
}
