# shellcheck shell=bash disable=SC2034
# An idle pool sends its disks nothing, and yet notices when one is pulled from under ext4, LUKS, Btrfs or ZFS.
SYSTEM=zfs

make_layers() {
  mkdir /mnt/{a..f}
  echo secret >/root/key
  cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 "$(disk b)" /root/key
  cryptsetup open --key-file /root/key "$(disk b)" b
  for device in "$(disk a)" /dev/mapper/b "$(disk e)" "$(disk f)"; do
    mkfs.ext4 -q -N 20000 -E lazy_itable_init=0 "$device"
    mount "$device" "/mnt/${device: -1}"
  done
  mkfs.btrfs -q "$(disk c)"
  mount "$(disk c)" /mnt/c
  modprobe zfs
  systemctl restart zfs-zed
  zpool create -m /mnt/d under "$(disk d)"
  regenfs init --no-passphrase -k 2 /mnt/[a-f] >/dev/null
  regenfs mount /mnt/[a-f] "$POOL"
  store_files files 2
}

is_silent() {
  local before
  sync
  before=$(cat /sys/block/sd?/stat)
  sleep 20
  backing_is "$1" ok && [[ $(cat /sys/block/sd?/stat) == "$before" ]]
}

notices() {
  local started=$SECONDS
  await 60 backing_is "$1" missing
  echo "a disk that is pulled from under $2 is missed after $((SECONDS - started)) s"
}

scene() {
  local layer
  power_on
  guest install_the_package
  guest make_layers
  for layer in a:ext4 b:LUKS c:Btrfs d:ZFS; do
    guest await 300 is_silent "${layer%:*}"
    pull "${layer%:*}"
    guest notices "${layer%:*}" "${layer#*:}"
  done
}
