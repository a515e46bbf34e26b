# shellcheck shell=bash
# Three disks are pulled from a pool that may lose two, and then come back. No wrong byte is read, and nothing is lost.

fill() {
  make_pool
  store_files files 8
  close_pool
  forget_the_caches
  open_pool
}

# A program that hangs in the kernel cannot be ended, so it is left behind.
try() {
  local output
  output=$(mktemp)
  ("${@:2}" && echo "it works" || echo "it fails") >"$output" 2>&1 &
  await 60 grep -q '^it ' "$output" >/dev/null || echo "it hangs" >>"$output"
  echo "$1: $(tail -n 2 "$output" | xargs -d '\n')"
  [[ $(<"$output") != *'did NOT match'* ]]
}

use_it() {
  sleep 15
  try reading md5sum --check <(head -n 1 /root/sums)
  try writing dd if=/dev/zero of="$POOL/new" bs=1M count=1 conv=fsync status=none
  tell
}

go_on() {
  stored_files_are_whole
  store_files later 1
  echo "with the disks back, all files are whole, and writing works"
  scrub_pool
}

scene() {
  local disk
  set_up
  guest fill
  for disk in a c e; do pull "$disk"; done
  guest use_it
  for disk in a c e; do plug "$disk"; done
  guest await_the_disks a c e
  if ! guest resume a c e; then
    [[ $STORE == zfs ]] || fail "the pool does not go on"
    echo "it does not go on, so the machine is reset"
    cut_power
    power_on
    guest await_the_boot
    guest open_pool
  fi
  guest go_on
}
