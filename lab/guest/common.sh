# shellcheck shell=bash
# What scenes do inside the guest, whichever store is under test.

POOL=/srv/pool
declare -A FILESYSTEMS=([a]=ext4 [b]=ext4 [c]=xfs [d]=xfs [e]=btrfs [f]=btrfs [g]=ext4)

disk() {
  echo "/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_$1"
}

# Takes the seconds to wait, and a command.
await() {
  local deadline=$((SECONDS + $1))
  until "${@:2}"; do
    ((SECONDS < deadline)) || { echo "waited in vain for: ${*:2}" && return 1; }
    sleep 1
  done
}

await_the_disks() {
  local letter
  for letter; do await 60 test -e "$(disk "$letter")"; done
}

await_the_boot() {
  await 200 systemctl -q is-active multi-user.target
}

install_the_package() {
  await_the_boot
  udevadm settle
  mkdir -p /opt/lab "$POOL"
  tar -xf /dev/vdb -C /opt/lab
  dpkg --install /opt/lab/*.deb >/dev/null
  sync
  echo "Linux $(uname -r), $(regenfs --version)"
}

# Takes a command that gives the device for a disk's letter.
make_filesystems() {
  local letter device
  for letter in "${!FILESYSTEMS[@]}"; do
    device=$("${1:-disk}" "$letter")
    case ${FILESYSTEMS[$letter]} in
      # Otherwise it would go on writing for minutes.
      ext4) mkfs.ext4 -q -T largefile -N 20000 -E lazy_itable_init=0 "$device" 4000M ;;
      *) "mkfs.${FILESYSTEMS[$letter]}" -q "$device" >/dev/null ;;
    esac
    echo "$device /mnt/$letter ${FILESYSTEMS[$letter]} nofail 0 0" >>/etc/fstab
    mkdir "/mnt/$letter"
  done
  sync
  systemctl daemon-reload
  udevadm settle
  mount -a
}

# Writes files into a directory for ever, of up to so many KiB. The host learns of each once that is complete, and with
# `synced` once it is durable.
write_files() {
  local directory=$1 most=$2 how=$3 file sum
  mkdir -p "$directory"
  for ((number = 0; ; number++)); do
    file=$directory/$number
    sum=$(head -c $((RANDOM * most / 32 + 1)) /dev/urandom | tee "$file.part" | md5sum)
    mv "$file.part" "$file"
    # The directory's own name has to be durable too.
    if [[ $how == synced ]]; then sync "$file" "$directory" "${directory%/*}" "$POOL"; fi
    echo "${sum%% *}  $file ." >&4
  done
}

open_the_line_to_the_host() {
  exec 4>/dev/virtio-ports/written
}

# Takes lines for `md5sum --check`.
are_whole() {
  md5sum --quiet --check <<<"$1"
}

# Stores so many files of 4 MiB in a new directory, and notes their sums outside the pool.
store_files() {
  local sum
  mkdir "$POOL/$1"
  for ((number = 0; number < $2; number++)); do
    sum=$(head -c 4M /dev/urandom | tee "$POOL/$1/$number" | md5sum)
    echo "${sum%% *}  $POOL/$1/$number" >>/root/sums
  done
  sync "$POOL/$1"/* "$POOL/$1" /root/sums
}

stored_files_are_whole() {
  md5sum --quiet --check /root/sums
}

forget_the_caches() {
  sync
  echo 3 >/proc/sys/vm/drop_caches
}

# The reads, the sectors read, the writes and the sectors written, of the disks with these letters together.
traffic() {
  local letter device
  for letter; do
    device=$(realpath "$(disk "$letter")")
    cat "/sys/block/${device##*/}/stat"
  done | awk '{ a += $1; b += $3; c += $5; d += $7 } END { print a, b, c, d }'
}

# Takes a title, an earlier result of `traffic`, and the same letters.
show_traffic() {
  echo "$2 $(traffic "${@:3}")" | awk -v title="$1" '{
    printf "%s: %.1f MiB read in %d requests, %.1f MiB written in %d\n", title, ($6 - $2) / 2048, $5 - $1, ($8 - $4) / 2048, $7 - $3
  }'
}

# Two pools of three drives, which the system mounts in the two ways of docs/usage.md.
make_pools_for_the_boot() {
  mkdir /etc/regenfs /srv/{fstab,unit}
  echo 'a passphrase for the lab' | install -m600 /dev/stdin /etc/pool.key
  regenfs init --passfile /etc/pool.key /mnt/[a-c] >/dev/null
  regenfs init --passfile /etc/pool.key /mnt/[d-f] >/dev/null
  echo '/mnt/a:/mnt/b:/mnt/c /srv/fstab fuse.regenfs passfile=/etc/pool.key,allow_other,nofail 0 0' >>/etc/fstab
  printf '%s\n' 'BACKINGS=/mnt/d /mnt/e /mnt/f' MOUNTPOINT=/srv/unit 'OPTIONS=--passfile /etc/pool.key -o allow_other' \
    >/etc/regenfs/pool.conf
  systemctl -q enable regenfs@pool
}

await_both_pools() {
  await 200 systemctl -q is-active srv-fstab.mount
  await 200 systemctl -q is-active regenfs@pool
}
