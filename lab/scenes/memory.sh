# shellcheck shell=bash disable=SC2034
# With 1 GiB and no swap, a copy of 5 GiB and a rebuild end.
MEMORY=1G

five_gibibytes() {
  for _ in {1..80}; do cat /root/noise; done
}

daemon() {
  echo "/proc/$({ regenfs status --json "$POOL" || true; } | jq .pid)"
}

# The flag is the kernel's PF_MEMALLOC_NOIO.
is_in_the_write_path() {
  (($(<"$1/oom_score_adj") == -900 && $(sed 's/.*) //' "$1/stat" | cut -d' ' -f7) & 0x80000))
}

copy() {
  local thread
  make_pool
  close_pool
  open_pool --on-event 'cat /proc/self/oom_score_adj >/root/score-of-the-hook'
  head -c 64M /dev/urandom >/root/noise
  five_gibibytes >"$POOL/large"
  sync "$POOL/large"
  for thread in "$(daemon)"/task/*; do is_in_the_write_path "$thread"; done
}

rebuild() {
  await 3000 is_rebuilt_on_the_spare
  five_gibibytes | cmp - "$POOL/large"
  (($(</root/score-of-the-hook) == 0))
  [[ $(dmesg) != *'Out of memory'* && $(dmesg) != *'allocation failure'* ]]
  echo "the copy is whole; the daemon has had at most $(awk '/VmHWM/ { print int($2 / 1024) }' "$(daemon)/status") MiB"
}

scene() {
  set_up
  LIMIT=7200 guest copy
  pull a
  LIMIT=7200 guest rebuild
}
