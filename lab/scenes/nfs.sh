# shellcheck shell=bash
# The kernel's NFS server exports the pool. Clients of both versions, on loopback, work on across a remount.

export_the_pool() {
  make_pool
  close_pool
  open_pool -o allow_other
  printf '[nfsd]\ngrace-time=10\nlease-time=10\n[lockd]\n' >/etc/nfs.conf.d/lab.conf
  echo "$POOL 127.0.0.1(rw,fsid=1,no_root_squash,no_subtree_check)" >/etc/exports
  systemctl start rpcbind nfs-server
  for version in 3 4.2; do
    mkdir "/mnt/$version"
    mount -t nfs -o "vers=$version,timeo=50" "127.0.0.1:$POOL" "/mnt/$version"
  done
}

# It keeps its directory and one file open all the while, so it needs handles from before the remount.
work() {
  mkdir -p "/mnt/$1/$1/deep"
  cd "/mnt/$1/$1/deep" || return
  exec 5>journal
  for ((number = 0; ; number++)); do
    [[ -e /root/stop ]] && break
    head -c 300k /dev/urandom | tee "$number" | md5sum | sed "s|-|$POOL/$1/deep/$number|" >>"/root/$1.sums"
    echo "$number" >&5
  done
  sync journal
  exec 5>&-
  [[ $(<journal) == "$(seq 0 $((number - 1)))" ]]
}

has_written() {
  [[ -e /root/$1.sums ]] && (($(wc -l <"/root/$1.sums") >= $2))
}

remount_under_the_clients() {
  local version clients=()
  for version in 3 4.2; do
    work "$version" &
    clients+=($!)
    await 120 has_written "$version" 10
  done
  systemctl stop nfs-server
  close_pool
  open_pool -o allow_other
  systemctl start nfs-server
  for version in 3 4.2; do await 300 has_written "$version" $(($(wc -l <"/root/$version.sums") + 10)); done
  touch /root/stop
  wait "${clients[0]}"
  wait "${clients[1]}"
  umount /mnt/{3,4.2}
  md5sum --quiet --check /root/{3,4.2}.sums
  echo "all $(cat /root/{3,4.2}.sums | wc -l) files of both clients are whole"
}

scene() {
  set_up
  guest export_the_pool
  guest remount_under_the_clients
}
