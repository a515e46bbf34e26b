# shellcheck shell=bash
# What the hidden lines of docs/recovery.md call. Its paths lie below $TOP.

regenfs() { "$REGENFS" "$@"; }

new_drive() {
    for drive; do
        mkdir -p "$drive" && mount -t tmpfs -o size=4g tmpfs "$drive"
    done
}

# Six drives with a few files on them, and a copy of those to compare with. The arguments go to `init`.
new_pool() {
    new_drive "$TOP"/mnt/{a,b,c,d,e,f} &&
        mkdir -p "$TOP"/srv/{pool,original/photos} &&
        head -c 24M /dev/urandom >"$TOP/srv/original/film.mkv" &&
        head -c 2M /dev/urandom >"$TOP/srv/original/photos/cat.jpg" &&
        regenfs init --no-passphrase "$@" "$TOP"/mnt/[a-f] &&
        regenfs mount "$TOP"/mnt/[a-g] "$TOP/srv/pool" &&
        cp "$TOP/srv/original/film.mkv" "$TOP/srv/pool" && sync "$TOP/srv/pool" &&
        cp -r "$TOP/srv/original/photos" "$TOP/srv/pool" && sync "$TOP/srv/pool"
}

await() {
    until regenfs status --json "$TOP/srv/pool" | grep -q "$1"; do sleep 0.1; done
}

kill_drives() {
    for name; do
        umount -l "$TOP/mnt/$name" || return
    done
    until [ "$(regenfs status --json "$TOP/srv/pool" | grep -o '"missing"' | wc -l)" = $# ]; do sleep 0.1; done
}

kill_daemon() {
    local pid
    pid=$(regenfs status --json "$TOP/srv/pool" | sed -n 's/.*"pid": *\([0-9]*\).*/\1/p')
    kill -9 "$pid" && umount -l "$TOP/srv/pool" &&
        while grep -qs '^State:.*[RSD] (' "/proc/$pid"/task/*/status; do sleep 0.1; done
}

# Through a new mount of these drives, since the kernel's cache would hide a loss.
all_is_there() {
    regenfs unmount "$TOP/srv/pool" && regenfs mount --read-only "$@" "$TOP/srv/pool" &&
        diff -r "$TOP/srv/original" "$TOP/srv/pool" && regenfs unmount "$TOP/srv/pool"
}

# Leaves a change in memory. The mount must not have noticed yet that the drives are gone, so this may take several tries.
write_as_they_go() {
    while await '"healthy"'; do
        for name; do
            mkdir -p "$TOP/srv/$name" && mount --bind "$TOP/mnt/$name" "$TOP/srv/$name" && umount -l "$TOP/mnt/$name"
        done
        mkdir "$TOP/srv/pool/new" && await '"read-only"' && return
        for name; do mount --bind "$TOP/srv/$name" "$TOP/mnt/$name"; done
    done
}
