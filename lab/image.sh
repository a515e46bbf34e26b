# shellcheck shell=bash
# Builds the guest's system disks, once. The packages are unpacked and compiled in a chroot, where no service may start.

# Debian 12's own kernel, and the newest that it offers.
declare -A KERNEL_PACKAGES=([stock]=linux-image-amd64 [newest]=linux-image-6.12-amd64)
GUEST_PACKAGES=(btrfs-progs cryptsetup-bin dbus dmsetup e2fsprogs fuse3 initramfs-tools jq kmod libpam-systemd
  nfs-kernel-server procps psmisc systemd-sysv udev xfsprogs)

# Runs a script inside a tree. Its mount of /proc goes when it ends.
in_tree() {
  # shellcheck disable=SC2016
  unshare --mount --pid --fork sh -c 'mount -t proc proc "$1/proc" && exec chroot "$1" "$2" "$3" "$4"' - "$1" \
    /bin/bash -euc "export DEBIAN_FRONTEND=noninteractive LC_ALL=C; $2"
}

build_tree() {
  local tree=$1
  rm -rf --one-file-system "$tree"
  debootstrap --variant=minbase bookworm "$tree" "$MIRROR/debian"
  printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$tree/usr/sbin/policy-rc.d"
  printf 'deb %s main contrib\n' "$MIRROR/debian bookworm" "$MIRROR/debian-security bookworm-security" \
    >"$tree/etc/apt/sources.list"
  echo 'APT::Install-Recommends "false";' >"$tree/etc/apt/apt.conf.d/lab"
  echo force-unsafe-io >"$tree/etc/dpkg/dpkg.cfg.d/lab"
  cp /etc/hosts "$tree/etc/hosts"
  # Emulation is slow, so the initramfs has only what finds the system disk.
  install -D /dev/stdin "$tree/etc/initramfs-tools/conf.d/lab" <<<$'MODULES=list\nCOMPRESS=gzip\nRESUME=none'
  in_tree "$tree" "apt-get update -qq && apt-get install -qq ${GUEST_PACKAGES[*]}
    printf '%s\n' virtio_pci virtio_blk ext4 crc32c_generic >>/etc/initramfs-tools/modules
    rm /usr/share/initramfs-tools/hooks/{btrfs,dmsetup,fuse,xfs} /usr/share/initramfs-tools/scripts/local-premount/btrfs
    apt-get install -qq ${KERNEL_PACKAGES[*]}
    systemctl disable nfs-server nfs-client.target nfs-blkmap rpcbind.service rpcbind.socket
    systemctl mask apt-daily{,-upgrade}.timer e2scrub_{all.timer,reap.service} fstrim.timer getty.target
    useradd --create-home --shell /bin/bash owner"
  touch "$tree.done"
}

# The version of the kernel that is called `stock` or `newest`.
kernel_version() {
  dpkg-query --admindir "$LAB/plain/var/lib/dpkg" -W -f '${Depends}' "${KERNEL_PACKAGES[$1]}" |
    sed 's/^linux-image-\([^ ,]*\).*/\1/'
}

# Debian ships ZFS as source. It is compiled for the stock kernel only.
add_zfs() {
  local tree=$1
  rm -rf --one-file-system "$tree"
  cp -a "$LAB/plain" "$tree"
  in_tree "$tree" "apt-get update -qq && apt-get install -qq linux-headers-$(kernel_version stock) zfs-dkms zfsutils-linux zfs-zed
    modinfo -k $(kernel_version stock) zfs >/dev/null"
  touch "$tree.done"
}

# Makes $LAB/SYSTEM.raw, for the system `plain` or `zfs`.
build_system() {
  local system=$1 tree=$LAB/$1
  [[ -e $LAB/plain.done ]] || build_tree "$LAB/plain"
  [[ -e $tree.done ]] || add_zfs "$tree"
  [[ $tree.raw -nt $tree.done && $tree.raw -nt lab/guest/agent && $tree.raw -nt lab/guest/agent.service ]] && return
  install lab/guest/agent "$tree/usr/local/sbin/lab-agent"
  install -m644 lab/guest/agent.service "$tree/etc/systemd/system/lab-agent.service"
  echo lab >"$tree/etc/hostname"
  echo '127.0.0.1 localhost lab' >"$tree/etc/hosts"
  echo '/dev/vda / ext4 defaults 0 0' >"$tree/etc/fstab"
  in_tree "$tree" 'systemctl enable lab-agent && apt-get clean'
  rm -f "$LAB/$system.part"
  mke2fs -q -t ext4 -d "$tree" "$LAB/$system.part" 6G
  mv "$LAB/$system.part" "$tree.raw"
}
