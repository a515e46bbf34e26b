# shellcheck shell=bash
# An ordinary user does what the README shows, through `fusermount3`. The package's program stands for the one that he would build.

as_the_owner() {
  chown owner: /mnt/[a-f] "$POOL"
  cp -r /opt/lab/{README.md,mount.sh,src} /home/owner
  runuser --login owner -c "$(declare -f follow_the_readme); set -euxo pipefail; follow_the_readme"
}

follow_the_readme() {
  export REGENFS=/usr/bin/regenfs
  mkdir -p target/release
  ln -s "$REGENFS" target/release/regenfs
  awk '/^```/ { is_code = ($0 == "```sh"); next } is_code && !/^cargo test/' README.md >commands
  grep -q 'rm -rf demo/disk2' commands
  echo 'a passphrase for the lab' | install -m600 /dev/stdin FILE
  bash -ex commands
  [[ $(findmnt -no OPTIONS /srv/pool) == *"user_id=$UID"* ]]
  cp -r /usr/share/doc/regenfs /srv/pool
  ./mount.sh --stop /srv/pool
  regenfs plan 6
  regenfs mount --passfile FILE /mnt/[a-f] /srv/pool
  diff -r /usr/share/doc/regenfs /srv/pool/regenfs
  fusermount3 -u /srv/pool
  ./mount.sh --tour
}

scene() {
  set_up
  LIMIT=1800 guest as_the_owner >"$RUN/user.log" || { tail -n 30 "$RUN/user.log" && false; }
  echo "the quick start, the pool on real drives and the tour have worked"
}
