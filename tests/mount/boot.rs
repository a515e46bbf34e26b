//! Starting with the system, and ending with it.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// Runs `script` as on a system of its own, where `regenfs setup` has been run. $TOP is the rig's directory.
fn on_a_system(rig: &Rig, script: &str) -> Ran {
    fs::write(rig.path("script"), script).unwrap();
    rig.sh(r#"export TOP=$PWD; unshare -m bash -euo pipefail -c '
        for point in $(findmnt -rn -t fuse.regenfs -o TARGET); do umount -ilc $point || true; done
        mkdir -p layers && mount -t tmpfs tmpfs layers
        for top in usr etc; do
            mkdir layers/$top layers/$top.work
            mount -t overlay -o lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top.work overlay /$top
        done
        mkdir -p /run/mount && mount -t tmpfs tmpfs /run/mount
        trap "regenfs unmount --force $TOP/mnt 2>/dev/null || true" EXIT
        $REGENFS setup && bash -euxo pipefail script'"#)
}

#[test]
#[ignore = "needs root, fuse3 and overlayfs"]
fn after_setup_fstab_mounts_without_suid_and_remounts_and_umount_waits_for_the_last_commit() {
    let rig = Rig::new(3, "");
    fs::write(rig.path("data"), trees::random(40 * MIB, 1)).unwrap();
    on_a_system(
        &rig,
        r#"line() { echo "$TOP/d1:$TOP/d2:$TOP/d3 $TOP/mnt fuse.regenfs $1 0 0" >/etc/fstab; }
        options() { findmnt -n -o VFS-OPTIONS $TOP/mnt; }
        line suid,dev; mount mnt; [[ $(options) == rw,noatime ]]; regenfs unmount mnt
        line ro; mount mnt; mount -o remount,rw mnt && exit 1; regenfs unmount mnt
        line defaults; mount -o dev mnt; [[ $(options) == rw,nosuid,noatime ]]; regenfs unmount mnt
        mount -a; [[ $(options) == rw,nosuid,nodev,noatime ]]
        mount -o remount,ro,noexec mnt; [[ $(options) == ro,nosuid,nodev,noexec,noatime ]]; touch mnt/file && exit 1
        mount -o remount,rw mnt; [[ $(options) == rw,nosuid,nodev,noatime ]]
        regenfs add --spare mnt "a spare" | grep -F "$TOP/d3:$TOP/a\040spare"
        pid=$(regenfs status --json mnt | sed -n 's/.*"pid": \([0-9]*\).*/\1/p')
        cp data mnt/data
        # As systemd calls it.
        umount $TOP/mnt -c
        kill -9 $pid || true
        regenfs mount d1 d2 d3 mnt; cmp data mnt/data
        : >/etc/fstab; mount -o remount,ro $TOP/mnt; [[ $(options) == ro,* ]]"#,
    );
}

#[test]
#[ignore = "needs root, systemd and overlayfs"]
fn systemd_accepts_the_unit_and_orders_pools_after_their_drives() {
    let rig = Rig::bare(0);
    let fstab = "/dev/sdb /mnt/a ext4 nofail\n/dev/sdc /mnt/my\\040disk ext4 nofail\nnas:/x /mnt/far nfs nofail\n\
        /mnt/*/shards /srv/pool fuse.regenfs nofail\n";
    fs::write(rig.path("fstab"), fstab).unwrap();
    fs::write(rig.path("media.conf"), "BACKINGS=/mnt/a /mnt/far/x ssh://host/x\nMOUNTPOINT=/srv/media\n").unwrap();
    on_a_system(
        &rig,
        r#"cp fstab /etc; install -D media.conf /etc/regenfs/media.conf; mkdir units
        /usr/lib/systemd/system-generators/systemd-fstab-generator $TOP/units $TOP/units $TOP/units
        /usr/local/lib/systemd/system-generators/regenfs-generator units units units
        SYSTEMD_UNIT_PATH=$TOP/units: systemd-analyze verify --man=no regenfs@media.service srv-pool.mount 2>complaints
        mkdir units/multi-user.target.wants
        ln -s /usr/local/lib/systemd/system/regenfs@.service units/multi-user.target.wants/regenfs@media.service
        SYSTEMD_UNIT_PATH=$TOP/units: SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no multi-user.target >boot
        grep -qx "After=$(systemd-escape -p --suffix=mount '/mnt/my disk')" -F units/srv-pool.mount.d/*"#,
    );
    let read = |name: &str| fs::read_to_string(rig.path(name)).unwrap();
    assert_eq!(read("complaints"), "");
    let boot = read("boot");
    assert!(boot.contains("Wants: regenfs@media.service"), "{boot}");
    assert!(!boot.contains("After: regenfs@media.service"), "the boot waits for the pool: {boot}");
    let waits = |unit: &str, drive: &str| {
        read(&format!("units/{unit}.d/regenfs-drives.conf")).contains(&format!("After={drive}\n"))
    };
    assert!(waits("srv-pool.mount", "mnt-a.mount") && !waits("srv-pool.mount", "mnt-far.mount"));
    assert!(waits("regenfs@media.service", "mnt-a.mount") && waits("regenfs@media.service", "mnt-far.mount"));
}

#[test]
fn drives_cannot_be_unmounted_under_changes_that_are_not_durable_yet() {
    use rustix::mount::{UnmountFlags, mount_bind, unmount};
    if !with_own_mounts() {
        return;
    }
    let (rig, bytes) = (Rig::bare(3), trees::random(30 * MIB, 1));
    rig.sh("mkdir d1 d2 d3 d1.real d2.real d3.real");
    let attach = |rig: &Rig, name: &String| mount_bind(rig.path(&format!("{name}.real")), rig.path(name)).unwrap();
    rig.backings.iter().for_each(|name| attach(&rig, name));
    let rig = rig.init("");
    rig.mount("");
    fs::write(rig.mnt.join("file"), &bytes).unwrap();
    let pid = rig.pid();
    // As a shutdown does it: the pool, at once the drives, and then the signals.
    wait_until("the pool to unmount", || unmount(&rig.mnt, UnmountFlags::empty()).is_ok());
    for name in &rig.backings {
        wait_until("the drive to unmount", || unmount(rig.path(name), UnmountFlags::empty()).is_ok());
    }
    wait_until("the daemon to end", || is_gone(pid));
    rig.backings.iter().for_each(|name| attach(&rig, name));
    rig.mount("");
    assert!(fs::read(rig.mnt.join("file")).unwrap() == bytes);
}

#[test]
fn after_umount_the_signals_of_a_shutdown_give_nothing_up_but_a_second_sigterm_does() {
    for is_told_twice in [false, true] {
        let (rig, _) = Rig::filled("", MIB);
        let (pid, log) = (rig.pid(), rig.status()["log"].as_str().unwrap().to_owned());
        rig.write_as_they_go(&["d1", "d2", "d3"], "waiting", b"waiting");
        rig.sh("umount -l mnt || fusermount3 -uz mnt");
        wait_until("the daemon to wait", || fs::read_to_string(&log).unwrap().contains("not durable yet"));
        [Signal::TERM, Signal::HUP].into_iter().for_each(|what| signal(pid, what));
        if is_told_twice {
            signal(pid, Signal::INT);
            wait_until("the daemon to give up", || is_gone(pid));
            assert!(fs::read_to_string(&log).unwrap().contains("giving up the changes"));
        } else {
            // Time in which to give up wrongly.
            std::thread::sleep(std::time::Duration::from_secs(2));
        }
        ["d1", "d2", "d3"].iter().for_each(|name| rig.plug(name));
        wait_until("the daemon to end", || is_gone(pid));
        rig.mount("");
        assert_eq!(rig.mnt.join("waiting").exists(), !is_told_twice);
    }
}

#[test]
fn the_daemon_and_its_children_let_go_of_what_their_caller_had_open() {
    let rig = crate::remote::over_ssh(3);
    let all = rig.backings.join(" ");
    rig.sh(&format!("echo secret >key && $REGENFS init --passcommand 'cat <&7' {all} 7<key"));
    rig.sh(&format!("flock lock $REGENFS mount --passfile /dev/fd/7 {all} mnt 7<key"));
    rig.adopt();
    rig.sh("flock --nonblock lock true");
}

#[test]
#[ignore = "needs root"]
fn allow_root_lets_no_third_user_at_what_the_kernel_has_cached() {
    let rig = Rig::new(3, "");
    rig.mount("-o allow_root");
    rig.sh("chmod 755 . && cd mnt && mkdir dir && echo secret >dir/file && ln -s secret link && ls -lR && cat dir/file && readlink link");
    for line in ["cat mnt/dir/file", "ls mnt/dir", "stat mnt/dir/file", "readlink -v mnt/link"] {
        rig.paste(&format!("{} {line}", crate::outside::AS_NOBODY)).says("Permission denied");
    }
}

#[test]
fn a_kernel_whose_read_ahead_can_deadlock_is_made_to_send_open() {
    let rig = Rig::new(3, "");
    // Under this personality the kernel gives its version as 2.6.
    let mut daemon = rig.prepared("setarch");
    daemon
        .args(["--uname-2.6", binary(), "mount", "--foreground", "d1", "d2", "d3", "mnt"])
        .env("RUST_LOG", "fuser=debug");
    let _daemon = Reaped(daemon.stderr(fs::File::create(rig.path("requests")).unwrap()).spawn().unwrap());
    wait_until("the mount", || rig.regenfs("status mnt").code == 0);
    rig.sh("echo text >mnt/file && for i in 1 2 3; do cat mnt/file; done");
    assert_eq!(fs::read_to_string(rig.path("requests")).unwrap().matches(" OPEN ").count(), 3);
    rig.unmount();
}

#[test]
fn the_package_keeps_updatedb_out_of_pools() {
    let (rig, script) = (Rig::bare(0), concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/prune-updatedb.sh"));
    let install = || rig.sh(&format!("DPKG_ROOT=$PWD sh '{script}' configure"));
    rig.sh("mkdir etc");
    install();
    assert!(!rig.path("etc/updatedb.conf").exists());
    for (before, after) in [
        (
            "# PRUNEFS=\"fuse.regenfs\"\nPRUNEFS = \"NFS fuse.sshfs\"\n",
            "# PRUNEFS=\"fuse.regenfs\"\nPRUNEFS = \"fuse.regenfs NFS fuse.sshfs\"\n",
        ),
        ("PRUNEPATHS=\"/tmp\"", "PRUNEPATHS=\"/tmp\"\nPRUNEFS=\"fuse.regenfs\"\n"),
        ("PRUNEFS=\"nfs fuse.regenfs\"\n", "PRUNEFS=\"nfs fuse.regenfs\"\n"),
    ] {
        std::fs::write(rig.path("etc/updatedb.conf"), before).unwrap();
        install();
        install();
        assert_eq!(std::fs::read_to_string(rig.path("etc/updatedb.conf")).unwrap(), after);
    }
}
