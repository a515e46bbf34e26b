#!/usr/bin/env bash
# make.sh BINARY DIRECTORY, as root: writes a pool of each code and of each feature, and their common manifest.
# It is for a new format. A released format's pools never change.
set -euo pipefail
regenfs=$(realpath "$1")
describe=$(realpath "$(dirname "${BASH_SOURCE[0]}")/describe.sh")
mkdir "$2"
out=$(realpath "$2")
scratch=$(mktemp -d)
export XDG_STATE_HOME=$scratch
trap '"$regenfs" unmount "$scratch/mnt" 2>/dev/null || true; rm -rf --one-file-system "$scratch"' EXIT
cd "$scratch"
umask 022

mkdir -p mnt tree/many tree/nested/deeper
for i in {1..100}; do echo "$i" >"tree/many/file $i"; done
seq 16000 >tree/large
printf 'start' >tree/sparse
printf 'end' | dd of=tree/sparse bs=1M seek=5 status=none
: >tree/$'caf\xc3\xa9 \xff'
ln tree/large tree/nested/hard
ln -s ../../large tree/nested/deeper/soft
mkfifo tree/pipe
setfattr -n user.colour -v green tree/large
setfacl -m u:1234:rw tree/sparse
chown 1234:5678 tree/nested
chmod 3775 tree/nested
find tree -exec touch -h -d '2026-01-02 03:04:05.123456789 UTC' {} +
touch -d '1960-01-01 UTC' tree/sparse
"$describe" tree >"$out/manifest"
echo 'sésame' >passphrase

# pool NAME BACKINGS KEY FLAGS...
pool() {
  local name=$1 key=$3
  mapfile -t backings < <(seq -f 'd%g' "$2")
  shift 3
  "$regenfs" init "${key:---no-passphrase}" "$@" "${backings[@]}"
  "$regenfs" mount ${key:+"$key"} "${backings[@]}" mnt
  if [[ $name == rotating ]]; then
    # The rotation gets no further than this segment.
    echo 'only in a snapshot' >mnt/early
    "$regenfs" snapshot create mnt early
    rm mnt/early
  fi
  cp -a tree/. mnt
  finish "$name"
}

# finish NAME, of the pool that is mounted
finish() {
  local name=$1 pid
  case $name in
    snapshots)
      echo 'only in a snapshot' >mnt/nested/gone
      # Raw frames amid packed ones, and so many ranges that the ledger has two levels.
      { head -c 40K /dev/urandom && seq 30000; } >mnt/nested/mixed
      "$regenfs" snapshot create mnt whole
      for i in {1..500}; do printf x | dd of=mnt/nested/mixed bs=1 seek=$((i * 50)) conv=notrunc status=none; done
      "$regenfs" snapshot create mnt first
      rm mnt/nested/gone mnt/nested/mixed
      touch -r tree/nested mnt/nested
      "$regenfs" snapshot create mnt second
      ;;
    spare)
      backings+=(d5)
      "$regenfs" add --spare mnt d5
      "$regenfs" snapshot schedule mnt --keep daily=7,monthly=12
      ;;
    history)
      "$regenfs" snapshot create mnt kept
      "$regenfs" snapshot hold mnt kept
      "$regenfs" scrub mnt
      "$regenfs" snapshot schedule mnt --keep yearly=3
      ;;
    keys)
      "$regenfs" key add --passfile passphrase --name paper --recovery mnt >"$out/recovery-key"
      "$regenfs" key rotate --passfile passphrase mnt
      "$regenfs" key maintenance --passfile passphrase --to "$out/maintenance-key" mnt
      ;;
    rotating)
      # At this rate, the rotation rewrites one segment and then rests.
      "$regenfs" unmount mnt
      "$regenfs" mount --passfile passphrase --repair-limit 10B "${backings[@]}" mnt
      timeout 4 "$regenfs" key rotate --passfile passphrase mnt || true
      [[ $("$regenfs" status --json mnt) == *'"rotating": true'* ]]
      ;;
  esac
  if [[ $name == logged ]]; then
    # What this leaves is in the log alone.
    pid=$("$regenfs" status --json mnt | sed -n 's/.*"pid": \([0-9]*\).*/\1/p')
    sync mnt
    kill -9 "$pid"
    umount -l mnt
  else
    "$regenfs" unmount mnt
  fi
  tar -czf "$out/$name.tar.gz" --mode=u=rwX,go=rX "${backings[@]}"
  rm -r "${backings[@]}"
}

pool msr 6 ''
pool shortened-msr 5 '' -k 2 -d 3
pool secret-msr 6 '' --secrecy 1,1
pool mbr 4 '' --code mbr
pool secret-mbr 5 '' --code mbr -k 3 --secrecy 1
pool weak-mbr 5 '' --code weak-mbr -k 3
pool mbcr 5 '' --code mbcr -k 3 -t 2
pool secret-mbcr 5 '' --code mbcr -k 3 -t 2 --secrecy 1
pool aont-mbr 5 '' --code aont-mbr -k 3
pool mirror 2 ''
pool clay 6 '' --tolerate 2
pool wide 6 '' --width 5 --tolerate 2 --code clay
pool locked 4 --passfile=passphrase
pool logged 4 ''
pool uncompressed 4 '' --compress off
pool snapshots 4 ''
pool spare 4 ''
pool history 4 ''
pool keys 4 --passfile=passphrase
pool rotating 4 --passfile=passphrase

# Its data is still in segments of format 1.
tar --no-same-owner -xzf "$(dirname "$describe")/format-1/mbr.tar.gz"
backings=(d1 d2 d3 d4)
"$regenfs" mount "${backings[@]}" mnt
touch -r mnt/large mnt/large
finish converted

# It has the passphrase of format 1, and only a snapshot holds some of the old data.
tar --no-same-owner -xzf "$(dirname "$describe")/format-1/locked.tar.gz"
"$regenfs" mount --passfile passphrase "${backings[@]}" mnt
"$regenfs" snapshot create mnt before
dd if=tree/large of=mnt/large conv=notrunc status=none
touch -r tree/large mnt/large
finish converted-locked
