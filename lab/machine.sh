# shellcheck shell=bash
# The guest, as the host sees it: its power, its disks' plugs, and a way to run a function in it. It has no network.

# A scene may change these when it is read. With VOLATILE, a disk forgets at a power cut what it was not told to flush.
MEMORY=2G VOLATILE='' SYSTEM=''
DISKS=(a b c d e f g)
QEMU='' CACHES=()

# Leaves it switched off, with blank disks and the package installed.
new_machine() {
  [[ $STORE == zfs ]] && SYSTEM=zfs
  : "${SYSTEM:=plain}"
  RUN=$LAB/runs/$SCENE-$STORE-$KERNEL
  rm -rf --one-file-system "$RUN"
  mkdir -p "$RUN"
  (flock 9; build_system "$SYSTEM") 9>"$LAB/$SYSTEM.lock" >"$RUN/image.log" 2>&1
  mkfifo "$RUN"/{agent,monitor}.{in,out}
  cp --sparse=always "$LAB/$SYSTEM.raw" "$RUN/system.raw"
  tar -cf "$RUN/files.tar" README.md mount.sh src -C "$(dirname "$PACKAGE")" "$(basename "$PACKAGE")"
  for disk in "${DISKS[@]}"; do truncate -s 4G "$RUN/$disk.raw"; done
}

remove_the_machine() {
  local code=$?
  if ((code != 0)) && kill -0 "$QEMU" 2>/dev/null; then
    (LIMIT=60 guest journalctl -b --no-pager -o short-monotonic >"$RUN/journal.log") || true
  fi
  cut_power
  rm -f "$RUN"/*.{raw,tar}
  ((code == 0)) || echo "== $SCENE has failed. Its logs are in $RUN" >&2
}

start_a_cache() {
  rm -f "$RUN/$1".{socket,pid}
  TMPDIR=$RUN nbdkit --foreground --unix "$RUN/$1.socket" --pidfile "$RUN/$1.pid" --filter cache \
    file "$RUN/$1.raw" cache=writeback cache-min-block-size=4k 2>>"$RUN/caches.log" &
  CACHES+=($!)
  until [[ -s $RUN/$1.pid ]]; do
    kill -0 $! || fail "nbdkit has not started"
    sleep 0.05
  done
}

device_of() {
  echo "scsi-hd,drive=disk-$1,id=$1,serial=$1,device_id=$1"
}

# The arguments are disks that are not plugged in. It returns early in the boot.
# shellcheck disable=SC2120
power_on() {
  start_qemu "$@"
  await_the_agent >/dev/null
}

# Switches the guest off, and keeps its memory and its system disk for `revive`. It must have nothing open on the other disks.
save_the_state() {
  echo "migrate_set_parameter max-bandwidth 10G" >&"$TO_MONITOR"
  printf 'migrate "exec:cat >%q"\nquit\n' "$RUN/memory.raw" >&"$TO_MONITOR"
  wait "$QEMU"
  cut_power
}

# Stands for a boot, which takes many times as long. The kernel learns that it is a copy, and draws new random numbers.
# What it writes to the system disk is not kept.
revive() {
  SAVED_STATE=$RUN/memory.raw start_qemu
  guest date -s "@$EPOCHSECONDS" >/dev/null
}

start_qemu() {
  local disk disks=() version
  for disk in "${DISKS[@]}"; do
    if [[ $VOLATILE ]]; then
      start_a_cache "$disk"
      disks+=(-blockdev "nbd,node-name=disk-$disk,server.type=unix,server.path=$RUN/$disk.socket")
    else
      disks+=(-blockdev "file,node-name=disk-$disk,filename=$RUN/$disk.raw,cache.no-flush=on")
    fi
    [[ " $* " == *" $disk "* ]] || disks+=(-device "$(device_of "$disk")")
  done
  version=$(kernel_version "$KERNEL")
  exec {TO_AGENT}<>"$RUN/agent.in" {FROM_AGENT}<>"$RUN/agent.out" {TO_MONITOR}<>"$RUN/monitor.in"
  qemu-system-x86_64 -accel tcg -machine q35 -cpu Westmere -smp "${CPUS:-2}" -m "$MEMORY" \
    -nodefaults -nic none -display none -no-reboot \
    -kernel "$LAB/plain/boot/vmlinuz-$version" -initrd "$LAB/plain/boot/initrd.img-$version" \
    -append 'root=/dev/vda ro console=ttyS0 quiet mitigations=off cryptomgr.notests panic=1' \
    -drive "if=virtio,file=$RUN/system.raw,format=raw,cache=unsafe${SAVED_STATE:+,snapshot=on}" \
    -drive "if=virtio,file=$RUN/files.tar,format=raw,readonly=on" \
    -chardev "file,id=console,path=$RUN/console.log,append=on" -serial chardev:console \
    -device virtio-serial -device virtio-rng-pci -device virtio-scsi-pci \
    -chardev "pipe,id=agent,path=$RUN/agent" -device virtserialport,chardev=agent,name=agent \
    -chardev "file,id=written,path=$RUN/written.log" -device virtserialport,chardev=written,name=written \
    -blockdev null-co,node-name=disk-stranger,read-zeroes=on \
    -device vmgenid -monitor "pipe:$RUN/monitor" "${disks[@]}" ${SAVED_STATE:+-incoming "exec:cat ${SAVED_STATE@Q}"} &
  QEMU=$!
}

# The first start, up to empty filesystems on the disks.
set_up() {
  power_on
  guest install_the_package
  if [[ $STORE == regenfs ]]; then guest make_filesystems "$@"; fi
}

cut_power() {
  [[ $QEMU ]] || return 0
  kill -KILL "$QEMU" "${CACHES[@]}" 2>/dev/null || true
  wait "$QEMU" "${CACHES[@]}" 2>/dev/null || true
  exec {TO_AGENT}>&- {FROM_AGENT}<&- {TO_MONITOR}>&-
  QEMU='' CACHES=()
}

# Runs `reboot`, and cuts the power when the guest would start again.
shut_down() {
  local deadline=$((SECONDS + 180))
  guest systemd-run -q --on-active=1 --timer-property AccuracySec=100ms reboot
  while kill -0 "$QEMU" 2>/dev/null; do
    ((SECONDS < deadline)) || fail "the guest does not shut down"
    sleep 0.5
  done
  cut_power
}

pull() {
  echo "device_del $1" >&"$TO_MONITOR"
}

plug() {
  echo "device_add $(device_of "$1")" >&"$TO_MONITOR"
}

await_the_agent() {
  local line deadline=$((SECONDS + ${LIMIT:-600}))
  while ((SECONDS < deadline)); do
    # A read that runs out of time may have taken part of a line, so the wait is for the first byte.
    if ! read -rt 0 -u "$FROM_AGENT"; then
      kill -0 "$QEMU" 2>/dev/null || fail "the guest has stopped"
      sleep 0.1
    elif IFS= read -rt 60 -u "$FROM_AGENT" line && [[ $line == 'lab-exit '* ]]; then
      return "${line#lab-exit }"
    elif [[ $line ]]; then
      echo "$line"
    fi
  done
  fail "the guest has not answered in ${LIMIT:-600} s"
}

# Runs a command in the guest: a program, or a function of lab/guest or of the scene.
guest() {
  {
    echo "set -Eeuo pipefail; trap 'echo \"failed: \$BASH_COMMAND\" >&2' ERR"
    cat lab/guest/{common,"$STORE"}.sh "lab/scenes/$SCENE.sh"
    printf '%q ' "$@"
  } | base64 -w0 >&"$TO_AGENT"
  echo >&"$TO_AGENT"
  await_the_agent
}

# The lines for `md5sum --check` that the guest has sent in whole since it was switched on.
written_files() {
  sed -n 's/ \.$//p' "$RUN/written.log"
}

await_written_files() {
  local deadline=$((SECONDS + 300))
  until (($(written_files | wc -l) >= $1)); do
    ((SECONDS < deadline)) || fail "the guest writes no files"
    sleep 0.2
  done
}
