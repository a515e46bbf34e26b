# shellcheck shell=bash disable=SC2034
# `reboot` in the middle of a copy loses nothing that was written, though nothing was synced.
VOLATILE=1

start_copies() {
  await_both_pools
  open_the_line_to_the_host
  write_files "/srv/fstab/$1" 2048 unsynced >/dev/null 2>&1 &
  write_files "/srv/unit/$1" 2048 unsynced >/dev/null 2>&1 &
}

both_pools_have() {
  await_both_pools
  are_whole "$1"
  regenfs check /srv/fstab >/dev/null
  regenfs check /srv/unit >/dev/null
}

scene() {
  local round written
  set_up
  guest make_pools_for_the_boot
  shut_down
  power_on
  for round in 1 2 3; do
    guest start_copies "$round"
    await_written_files 20
    shut_down
    written=$(written_files)
    power_on
    guest both_pools_have "$written"
    echo "reboot $round: all $(wc -l <<<"$written") files are whole"
  done
}
