# shellcheck shell=bash
# The line of fstab and the unit mount their pools, also with a drive missing or a minute late, and never hold up the boot.

boot_has_ended_without_the_pools() {
  await_the_boot
  echo "the boot has ended after $(cut -d. -f1 /proc/uptime) s"
  [[ $(systemctl show -P ActiveState srv-fstab.mount regenfs@pool | xargs) == 'inactive inactive' ]]
}

both_pools_are() {
  local pool
  await_both_pools
  echo "both pools are mounted after $(cut -d. -f1 /proc/uptime) s, $1"
  for pool in /srv/{fstab,unit}; do
    await 120 status_is ".state == \"$1\"" "$pool"
    head -c 1M /dev/urandom >"$pool/$2"
    md5sum "$pool/$2" >>/root/sums
  done
  stored_files_are_whole
  # systemd breaks a cycle by dropping some job, which may be another's.
  [[ $(journalctl -b) != *'ordering cycle'* ]]
}

await_a_minute() {
  while (($(cut -d. -f1 /proc/uptime) < 60)); do sleep 1; done
}

scene() {
  set_up
  guest make_pools_for_the_boot
  shut_down

  echo "-- with all drives"
  power_on
  guest both_pools_are healthy first
  shut_down

  echo "-- each without a drive"
  power_on c f
  guest boot_has_ended_without_the_pools
  guest both_pools_are degraded second
  shut_down

  echo "-- each with a drive that is a minute late"
  power_on c f
  guest boot_has_ended_without_the_pools
  guest await_a_minute
  plug c
  plug f
  guest both_pools_are healthy third
}
