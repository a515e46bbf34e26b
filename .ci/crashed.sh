# shellcheck shell=bash
# For the scripts that try this tree against a release. It needs their `run`, and a directory `mnt`.

# Has the release $1 work on a new pool until it is killed, again and again. Each time, $2 has to find its books right.
audit_after_crashes() {
  local old=$1 new=$2 round work
  rm -rf d?
  run "$old" init --no-passphrase d{1..6}
  for round in {1..12}; do
    run "$old" mount d? mnt
    work="cp -a /usr/include/linux mnt/$round && head -c 9M /dev/urandom >mnt/large$round && sync mnt/large$round
      cp mnt/large$round mnt/copy; ln -f mnt/copy mnt/$round/link; truncate -s 3M mnt/large$round
      $old snapshot create mnt s$round; $old snapshot delete mnt s$((round - 2))
      rm -rf mnt/$((round - 1)) mnt/large$((round - 1)); sync mnt/copy; cp -a mnt/$round mnt/again$round"
    timeout 60 bash -c "$work" >/dev/null 2>&1 &
    sleep "$((round % 3)).$((round * 7 % 10))"
    kill -9 "$("$old" status --json mnt | jq .pid)"
    wait "$!" || true
    fusermount3 -uz mnt
    run "$new" check d?
  done
  run "$new" scrub d?
  echo "the books of the old release are right after each of $round crashes"
}
