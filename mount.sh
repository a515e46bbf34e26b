#!/usr/bin/env bash
# Builds regenfs if needed, makes a pool if there is none, and mounts it.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
demo=$here/demo
[[ $PWD == "$here" ]] && demo=demo
# REGENFS names a binary to use in place of building one.
regenfs=${REGENFS:-${CARGO_TARGET_DIR:-$here/target}/release/regenfs}

usage() {
  cat <<'EOF'
./mount.sh                            mount a demo pool on demo/mnt, and serve a page that shows it
./mount.sh [FLAGS] DIR... MOUNTPOINT  the same for real drives; FLAGS go to `regenfs init` and `mount`
./mount.sh --stop [MOUNTPOINT]        unmount
./mount.sh --tour                     copy, delete, restore, unplug, repair, tamper and verify, on a throw-away pool
EOF
}

die() {
  printf 'mount.sh: %s\n' "$1" >&2
  exit 1
}

build() {
  [[ -n ${REGENFS:-} ]] && return
  PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin
  if ! command -v cargo >/dev/null; then
    [[ -x $regenfs ]] || die "Rust is missing: install it from https://rustup.rs and run this again."
    return
  fi
  [[ -x $regenfs && -z $(find "$here"/{.,crates/engine,crates/regenerating-codes}/{src,Cargo.toml} "$here/Cargo.lock" -newer "$regenfs" -print -quit) ]] && return
  command -v cc >/dev/null || die "a C compiler is missing: install build-essential (Debian, Ubuntu) or gcc."
  echo "Building regenfs, which takes a few minutes the first time." >&2
  cargo build --release --locked --package regenfs --manifest-path "$here/Cargo.toml"
}

check_fuse() {
  [[ -e /dev/fuse ]] || die "there is no /dev/fuse: run 'modprobe fuse' as root, or pass the device to the container."
  [[ -w /dev/fuse ]] || die "you may not use /dev/fuse: have root run 'chmod 666 /dev/fuse', as the fuse3 package intends."
  ((EUID == 0)) || command -v fusermount3 >/dev/null || command -v fusermount >/dev/null ||
    die "fusermount3 is missing: install the fuse3 package, for example with 'sudo apt-get install fuse3'."
}

# A script is warned and goes on; a person is asked.
warn_and_ask() {
  local answer
  printf 'mount.sh: warning: %s\n' "$1" >&2
  [[ -t 0 && -t 2 ]] || return 0
  read -r -p 'Go on? [y/N] ' answer
  [[ ${answer,,} == y || ${answer,,} == yes ]] || die "stopped at your wish. Nothing was changed."
}

# Whether the last path is a mounted drive, or is named like the backings before it.
looks_like_a_backing() {
  local first=${paths[0]%/} last=${paths[-1]%/} before=${paths[-2]%/} start='' end=''
  findmnt -n -o SOURCE -M "$last" 2>/dev/null | grep -q '^/dev/' && return
  ((${#paths[@]} > 2)) || return 1
  while [[ -n $first && ${first:0:1} == "${before:0:1}" ]]; do
    start+=${first:0:1} first=${first:1} before=${before:1}
  done
  while [[ -n $first && ${first: -1} == "${before: -1}" ]]; do
    end=${first: -1}$end first=${first%?} before=${before%?}
  done
  [[ $last == "$start"*"$end" ]] || return 1
  last=${last#"$start"} last=${last%"$end"}
  [[ ${#last} == "${#before}" || ($last =~ ^[0-9]+$ && $before =~ ^[0-9]+$) ]]
}

is_mounted() {
  [[ $("$regenfs" status --json "$1" 2>/dev/null </dev/null || true) =~ \"pid\":\ [0-9] ]]
}

# Sorts the arguments into paths, and flags for init, for mount, and for both.
paths=() spares=() code_flags=() init_flags=() default_flags=() mount_flags=() key_flags=()
parse() {
  while (($#)); do
    local flag=$1
    shift
    case $flag in
      --no-passphrase) continue ;;
      --foreground | -f | --read-only | --rewind | --incomplete | --refuse-rollback) mount_flags+=("$flag"); continue ;;
      --*=*) set -- "${flag#*=}" "$@"; flag=${flag%%=*} ;;
      -[kdto]?*) set -- "${flag:2}" "$@"; flag=${flag:0:2} ;;
      -*) (($#)) || die "$flag needs a value, or is unknown. See ./mount.sh --help." ;;
      *) paths+=("$flag"); continue ;;
    esac
    case $flag in
      --spare) spares+=("$1"); init_flags+=("$flag" "$1") ;;
      --compress | --tolerate | --code | -k | -d | -t | --secrecy | --width) code_flags+=("$flag" "$1") ;;
      --passfile | --passcommand) key_flags+=("$flag" "$1") ;;
      *) mount_flags+=("$flag" "$1") ;;
    esac
    shift
  done
}

# `init` itself refuses what is not empty, so this need only recognise our own.
has_pool() {
  local dir
  for dir in "$@"; do
    [[ -e $dir/label0 || -e $dir/label1 ]] && return
  done
  # Lists, globs and URLs are for regenfs to read.
  [[ $("$regenfs" status "$@" 2>&1 </dev/null || true) != *"no pool"* ]]
}

# Flags that shape a new pool do nothing to one that exists.
explain_unused_flags() {
  local mountpoint=$1 spare status
  if ((${#code_flags[@]})) && [[ $("$regenfs" reshape --dry-run "${code_flags[@]}" "$mountpoint" 2>&1 || true) != *"is already in"* ]]; then
    printf 'mount.sh: warning: the pool exists, and keeps its code. To change that, run: %s\n' \
      "$(printf '%q ' "$regenfs" reshape "${code_flags[@]}" "$mountpoint")" >&2
  fi
  status=$("$regenfs" status --json "$mountpoint" 2>/dev/null || true)
  for spare in "${spares[@]}"; do
    [[ $spare == *://* || -e $spare/label0 || ${status%%\"ignored\"*} == *"\"$(realpath -ms "$spare")\""* ]] ||
      printf 'mount.sh: warning: the pool exists, and %s is no spare of it. To make it one, run: %s\n' \
        "$spare" "$(printf '%q ' "$regenfs" add --spare "$mountpoint" "$spare")" >&2
  done
}

bring_up() {
  local mountpoint=${paths[-1]} dirs=("${paths[@]:0:${#paths[@]}-1}") is_new=
  if is_mounted "$mountpoint"; then
    echo "The pool is already mounted on $mountpoint."
    ((${#key_flags[@]} + ${#mount_flags[@]} == 0)) ||
      echo "mount.sh: warning: it stays as it was mounted; flags such as --passfile are not used." >&2
    explain_unused_flags "$mountpoint"
    return
  fi
  if ! has_pool "${dirs[@]}" "${spares[@]}"; then
    is_new=yes
    if looks_like_a_backing; then
      warn_and_ask "the last path is the mountpoint, and $mountpoint looks like one more drive. The pool would hide it, and not use it."
    fi
    ((${#key_flags[@]})) || init_flags+=(--no-passphrase)
    "$regenfs" init "${init_flags[@]}" "${code_flags[@]}" "${key_flags[@]}" "${dirs[@]}"
    ((${#key_flags[@]})) || echo "It has no passphrase; 'regenfs passwd' sets one."
  fi
  # This fails on a dead mount, which regenfs then clears away.
  mkdir -p "$mountpoint" 2>/dev/null || true
  "$regenfs" mount "${default_flags[@]}" "${mount_flags[@]}" "${key_flags[@]}" "${dirs[@]}" "${spares[@]}" "$mountpoint"
  echo "Mounted on $mountpoint."
  [[ -n $is_new ]] || explain_unused_flags "$mountpoint"
}

demo_pool() {
  # `init` warns of a directory that it has to make on the system's drive.
  [[ -e $1/spare ]] || has_pool "$1"/disk{1..6} || mkdir -p "$1"/{disk{1..6},spare}
  parse --spare "$1/spare" "$1"/disk{1..6} "$1/mnt"
  default_flags=(--spare-after 5s)
  bring_up
}

# Prints the address of the demo's page, which is served for as long as the pool is mounted.
demo_page() {
  local tries lock=$demo/page.lock address=$demo/page.address
  # shellcheck disable=SC2016 # The inner shell expands them.
  local server='"$0" web "$1" >"$2" & while findmnt -M "$1" && kill -0 $!; do sleep 1; done; kill $!'
  if flock -n "$lock" true; then
    (
      umask 077
      : >"$address"
      setsid flock "$lock" sh -c "$server" "$regenfs" "$(realpath "$demo/mnt")" "$address" </dev/null >/dev/null 2>&1 &
    )
  fi
  for ((tries = 0; tries < 300; tries++)); do
    [[ -s $address ]] && echo "Watch it at $(<"$address")" && return
    sleep 0.1
  done
  echo "mount.sh: warning: the page has not started; '$regenfs web $demo/mnt' says why." >&2
}

step() {
  printf '\n== %s\n' "$1"
}

wait_for_state() {
  local tries
  for ((tries = 0; tries < 300; tries++)); do
    [[ $("$regenfs" status "$1" || true) == "$2":* ]] && return
    sleep 0.2
  done
  die "the pool did not become $2."
}

tour() {
  stage=$(mktemp -d)
  trap '"$regenfs" unmount "$stage/mnt" 2>/dev/null || true; rm -rf --one-file-system "$stage"' EXIT
  export XDG_STATE_HOME=$stage
  local mnt=$stage/mnt shard
  step "Make a pool of six disks and a spare, and copy files in"
  demo_pool "$stage" 2>/dev/null
  mkdir "$stage/files"
  cp -r "$here/src" "$stage/files/source"
  head -c 64M /dev/urandom >"$stage/files/video"
  cp -a "$stage/files" "$mnt"
  sync "$mnt"
  "$regenfs" status "$mnt"

  step "Take a snapshot, delete a file, and get it back"
  "$regenfs" snapshot create "$mnt" copied
  rm "$mnt/files/video"
  "$regenfs" snapshot diff "$mnt" copied
  "$regenfs" snapshot restore "$mnt" copied files/video

  step "Unplug disk2"
  rm -rf "$stage/disk2"
  wait_for_state "$mnt" degraded
  "$regenfs" status "$mnt" || true

  step "After five seconds the spare takes over"
  wait_for_state "$mnt" healthy
  "$regenfs" status "$mnt"

  step "Tamper with every shard on disk4, and scrub"
  "$regenfs" unmount "$mnt"
  for shard in "$stage"/disk4/shards-*/*/part-*/*; do
    printf 'tampered' | dd of="$shard" conv=notrunc status=none
  done
  "$regenfs" scrub "$stage"/disk* "$stage/spare" 2>/dev/null

  step "Take three other disks away, and verify"
  rm -rf "$stage"/disk{1,3,5}
  bring_up
  diff -r "$stage/files" "$mnt/files"
  echo "Every byte is as it was written."
}

case ${1:-} in
  -h | --help) usage ;;
  --stop)
    build
    mountpoint=${2:-$demo/mnt}
    if findmnt -t fuse.regenfs -M "$(realpath -m "$mountpoint" 2>/dev/null || echo "$mountpoint")" >/dev/null; then
      "$regenfs" unmount "$mountpoint"
      echo "Unmounted $mountpoint."
      # The demo's page ends within a second.
      [[ $mountpoint != "$demo/mnt" || ! -e $demo/page.lock ]] || flock -w 10 "$demo/page.lock" true
    else
      echo "Nothing is mounted on $mountpoint."
    fi
    ;;
  --tour) check_fuse; build; tour ;;
  *)
    parse "$@"
    ((${#paths[@]} != 1)) || die "give the backings and then the mountpoint. See ./mount.sh --help."
    check_fuse
    build
    if ((${#paths[@]})); then
      bring_up
      exit
    fi
    demo_pool "$demo"
    demo_page
    cat <<EOF

Try this:
  cp -a /usr/share/doc $demo/mnt
  ${regenfs#"$PWD"/} snapshot schedule $demo/mnt --keep hourly=24,daily=30
  rm -rf $demo/disk2
  ${regenfs#"$PWD"/} status --watch $demo/mnt
  $0 --stop
EOF
    ;;
esac
