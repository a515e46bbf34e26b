# shellcheck shell=bash
# A disk is pulled during a copy, is rebuilt onto the spare, and comes back under another name. The copy never fails.

fill() {
  make_pool
  local before
  before=$(traffic {a..f})
  store_files before 48
  close_pool
  show_traffic "storing 192 MiB" "$before" {a..f}
  forget_the_caches
  open_pool
  realpath "$(disk e)" >/root/first-name
}

# It is slow, so that the rebuild is not counted together with much else.
start_a_copy() {
  traffic a b c d f >/root/others
  traffic g >/root/spare
  {
    until [[ -e /root/stop ]]; do
      store_files "during-$SECONDS" 1
      sleep 2
    done
    touch /root/has-ended
  } >/root/copy.log 2>&1 &
  await 120 grep -q during /root/sums
}

await_the_rebuild() {
  await 400 is_rebuilt_on_the_spare
  show_traffic "until it is rebuilt, the five others" "$(cat /root/others)" a b c d f
  show_traffic "and the spare" "$(cat /root/spare)" g
  tell
}

take_it_back() {
  await_the_disks e
  [[ $(realpath "$(disk e)") != "$(cat /root/first-name)" ]]
  echo "$(cat /root/first-name) is back as $(realpath "$(disk e)")"
  attach e
  await 300 is_taken_back e
  touch /root/stop
  await 120 test -e /root/has-ended || { cat /root/copy.log && false; }
  close_pool
  forget_the_caches
  open_pool
  stored_files_are_whole
  echo "all $(wc -l </root/sums) files are whole"
  scrub_pool
}

scene() {
  set_up
  guest fill
  guest start_a_copy
  pull e
  guest await_the_rebuild
  # It takes the old name, if that is free.
  plug stranger
  guest await_the_disks stranger
  plug e
  guest take_it_back
}
