# shellcheck shell=bash
# The store under test, inside the guest: raidz2 on six disks and a spare, with Debian's defaults. regenfs.sh has the same functions.

# Takes a command that gives the device for a disk's letter.
make_pool() {
  local letter devices=()
  for letter in {a..g}; do devices+=("$("${1:-disk}" "$letter")"); done
  modprobe zfs
  # The scenes open the pool themselves.
  zpool create -o ashift=12 -o cachefile=none -m "$POOL" pool raidz2 "${devices[@]:0:6}" spare "${devices[6]}"
  systemctl restart zfs-zed
  zfs version | head -n 1
  sync
}

open_pool() {
  modprobe zfs
  # A pool that was open at a reset is opened by the boot.
  if zpool list pool >/dev/null 2>&1; then return; fi
  if [[ -e /dev/mapper/a ]]; then zpool import -d /dev/mapper pool; else zpool import -d /dev/disk/by-id pool; fi
}

close_pool() {
  zpool export pool
}

open_after_a_cut() {
  open_pool
  zpool status -x pool | grep -q 'is healthy'
}

take_a_snapshot() {
  zfs snapshot "pool@$1"
}

scrub_pool() {
  zpool wait -t resilver pool
  await 60 zpool scrub -w pool
  zpool status pool | grep 'scan:.* with 0 errors'
}

is_rebuilt_on_the_spare() {
  [[ $(zpool status pool) == *'scan: resilvered'*INUSE* ]]
}

is_online() {
  zpool status pool | grep -E "HARDDISK_$1 +ONLINE" >/dev/null
}

# Its event daemon brings the disk online, but leaves the spare in use.
attach() {
  await 120 is_online "$1"
  zpool wait -t resilver pool
  if ! await 30 is_taken_back; then await 60 zpool detach pool "$(basename "$(disk g)")"; fi
}

# It has its place again, and the spare is free.
is_taken_back() {
  [[ $(zpool status pool) == *'state: ONLINE'*AVAIL* ]]
}

resume() {
  udevadm settle
  await 30 timeout 120 zpool clear pool
}

tell() {
  timeout 60 zpool status pool || echo "zpool status does not answer"
}

# Each disk has a sixth of the pool's addresses, after 4 MiB of labels.
sectors_with_data() {
  local address
  zdb -e -p /dev/mapper -ddddd pool/ | sed -n 's/.* L0 0:\([0-9a-f]*\):30000 .*/\1/p' | sed -n 20~144p | while read -r address; do
    echo $(((16#$address / 6 + (4 << 20)) >> 12 << 3))
  done
}
