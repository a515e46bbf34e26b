# shellcheck shell=bash disable=SC2034
# The guest is killed under load, and its disks forget what they were not told to flush. Every file that was
# acknowledged is whole, and the pool's records add up.
VOLATILE=1
# The files of a round are checked after so many cuts, and are then deleted as part of the load.
KEPT_ROUNDS=4

# The first of two blocks of the spare that neither store uses. They lie 4 MiB before its end.
UNUSED_BLOCK=$((4092 << 8))

write_to_a_disk() {
  echo flushed | dd of="$(disk g)" bs=4k seek=$UNUSED_BLOCK oflag=direct conv=sync,fsync status=none
  echo unflushed | dd of="$(disk g)" bs=4k seek=$((UNUSED_BLOCK + 1)) oflag=direct conv=sync status=none
}

# The control: without it, the scene might pass on disks that forget nothing.
check_that_disks_forget() {
  revive
  guest write_to_a_disk
  cut_power
  [[ $(dd if="$RUN/g.raw" bs=4k skip=$UNUSED_BLOCK count=2 status=none | tr -d '\0') == flushed ]] ||
    fail "the disks do not forget as they should"
}

put_away() {
  make_pool
  close_pool
  [[ ! -e /mnt/a ]] || umount /mnt/?
  sync
}

start_the_load() {
  local round=$1
  open_the_line_to_the_host
  if ((round % 10 == 5)); then take_a_snapshot "round-$round"; fi
  mkdir "$POOL/$round"
  {
    write_files "$POOL/$round/small" 32 synced &
    write_files "$POOL/$round/large" 3072 synced &
    while head -c 8M /dev/urandom >"$POOL/unsynced"; do sleep 1; done &
    (sleep $((RANDOM % 4)) && rm -rf "${POOL:?}/$((round - KEPT_ROUNDS))") &
  } >/dev/null 2>&1
}

recover() {
  mount -a
  open_after_a_cut
  are_whole "$1"
}

scene() {
  local round seed=${SEED:-$SRANDOM} total=0
  echo "seed $seed"
  RANDOM=$seed
  set_up
  guest put_away
  save_the_state
  check_that_disks_forget
  revive
  guest mount -a
  guest open_pool
  for ((round = 1; round <= ${CUTS:-50}; round++)); do
    guest start_the_load "$round"
    await_written_files 3
    sleep "$((RANDOM % 4)).$((RANDOM % 10))"
    cut_power
    written_files >"$RUN/$round.sums"
    rm -f "$RUN/$((round - KEPT_ROUNDS)).sums"
    total=$((total + $(wc -l <"$RUN/$round.sums")))
    revive
    guest recover "$(cat "$RUN"/*.sums)"
    echo "cut $round: $total acknowledged files so far, none lost"
  done
  guest scrub_pool
}
