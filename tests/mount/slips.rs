//! Slips of the hand: each is named, and none passes for lost data.

use std::fs;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

fn with_the_script() -> Rig {
    let rig = Rig::bare(0);
    rig.sh(&format!("cp '{}/mount.sh' .", env!("CARGO_MANIFEST_DIR")));
    rig
}

#[test]
fn the_script_asks_before_it_takes_the_last_drive_for_the_mountpoint() {
    let rig = with_the_script();
    rig.sh("mkdir -p m/{a..f} disk{8..11}/shards pool");
    for paths in ["m/[a-f]", "disk{8..11}/shards"] {
        rig.on_a_terminal(&format!("bash -c './mount.sh {paths}'"), "n").exits(1).says("looks like one more drive");
    }
    assert!(trees::files(&rig.path("m")).is_empty() && trees::files(&rig.path("disk8")).is_empty());
    assert!(!rig.sh("./mount.sh m/[a-f] pool && ./mount.sh --stop pool").err.contains("one more drive"));
    rig.sh("! ./mount.sh m/[a-f]").says("is a backing");
    rig.sh("./mount.sh disk{8..11}/shards && ./mount.sh --stop disk11/shards").says("looks like one more drive");
}

#[test]
fn the_script_says_which_flags_do_nothing_to_a_pool_that_exists() {
    let rig = with_the_script();
    rig.sh("echo secret >key && ./mount.sh --tolerate 1 a b c d mnt && ./mount.sh --stop mnt");
    assert!(!rig.sh("./mount.sh --tolerate 1 a b c d mnt && ./mount.sh --stop mnt").err.contains("warning"));
    rig.paste("./mount.sh --passfile key a b c d mnt").exits(5).says("has no passphrase");
    let said = rig.sh("./mount.sh --tolerate 2 --spare s a b c d mnt").err;
    rig.adopt();
    rig.sh("./mount.sh --passfile key a b c d mnt").says("--passfile are not used");
    let steps: Vec<&str> = said.lines().filter_map(|line| Some(line.split_once("run: ")?.1)).collect();
    steps.iter().for_each(|step| _ = rig.paste(step).ok());
    let status = rig.wait_state("healthy");
    assert_eq!((&status["can_lose"], &rig.backing(&status, "s")["state"]), (&2.into(), &"spare".into()));
}

#[test]
fn a_mountpoint_that_holds_files_is_covered_only_after_a_warning() {
    let rig = Rig::new(3, "");
    assert!(!rig.try_mount("").ok().err.contains("warning"));
    rig.unmount();
    fs::write(rig.mnt.join("photo"), b"").unwrap();
    rig.on_a_terminal("$REGENFS mount d1 d2 d3 mnt", "").exits(1).says("holds files");
    assert!(rig.mnt.join("photo").exists());
    rig.try_mount("").ok().says("holds files, which stay hidden");
}

#[test]
fn a_wrong_path_is_named_and_does_not_exit_as_lost_data_does() {
    let (rig, _) = Rig::filled("", MIB);
    rig.sh("mkdir photos empty && touch photos/cat");
    for command in ["status", "scrub", "repair", "export --to out", "passwd --remove"] {
        for path in ["typo", "photos", "empty", "photos/cat", "photos photos/cat"] {
            rig.regenfs(&format!("{command} {path}")).exits(1).says(&format!("/{}", path.split(' ').next().unwrap()));
        }
    }
    rig.regenfs("mount typo empty").exits(1).says("/typo");
    for path in ["mnt/nested", "mnt/large", "mnt/typo"] {
        assert_eq!(rig.regenfs(&format!("status --json {path}")).ok().says(path).json()["pid"], rig.pid());
        rig.regenfs(&format!("unmount {path}")).exits(1).says(&format!("{path} lies inside the pool"));
    }
    rig.regenfs("export --to out mnt/nested").exits(1).says("is no backing");
    let refusal = rig.regenfs("export --to out mnt").exits(1).says("is no backing").err;
    let backings = refusal.split_once("backings: ").unwrap().1.lines().next().unwrap();
    rig.paste(&format!("{} && regenfs export --to out {backings}", crate::advice::commands(&refusal)[0])).ok();

    // Drives that are not mounted are too few backings.
    rig.sh("mkdir bare1 bare2 bare3");
    rig.regenfs("status bare1/pool bare2/pool bare3/pool").exits(4).says("/bare3/pool");
    rig.regenfs("mount bare1 bare2 bare3 empty").exits(4).says("drives are mounted");
}

#[test]
fn a_bare_status_shows_every_pool_that_the_user_has_mounted() {
    if !with_own_mounts() {
        return;
    }
    // Other tests have mounts too, which a namespace of its own lets this one drop.
    let rig = Rig::bare(0);
    let script = "for point in $(findmnt -rn -t fuse.regenfs -o TARGET); do umount -ilc $point || true; done
        $REGENFS status >none
        for p in one two; do mkdir $p; $REGENFS init --no-passphrase $p.{1..3}; $REGENFS mount $p.? $p; done
        trap '$REGENFS unmount one; $REGENFS unmount two' EXIT
        $REGENFS repair one; mv two.3 away
        $REGENFS status >table || echo $? >code
        $REGENFS status --json >json || true
        $REGENFS status --prometheus >metrics || true";
    run(rig.prepared("unshare").env("REGENFS", binary()).args(["--mount", "bash", "-ec", script])).ok();
    let read = |name: &str| fs::read_to_string(rig.path(name)).unwrap();
    assert!(read("none").contains("no pool mounted") && read("code") == "3\n");
    assert!(read("table").contains("/one\nhealthy") && read("table").contains("/two\ndegraded"), "{}", read("table"));
    assert_eq!(serde_json::from_str::<Vec<serde_json::Value>>(&read("json")).unwrap().len(), 2);
    assert_eq!(
        ["# TYPE regenfs_can_lose", "\nregenfs_can_lose"].map(|text| read("metrics").matches(text).count()),
        [1, 2]
    );
}

#[test]
fn a_number_without_its_unit_is_warned_of_and_capitals_are_taken() {
    let rig = Rig::new(3, "--code MSR");
    rig.try_mount("--scrub-every 30 -o repair_limit=50")
        .ok()
        .says("--scrub-every 30 means 30 seconds")
        .says("50 bytes");
    rig.unmount();
    assert!(!rig.try_mount("--scrub-every NEVER --spare-after 2H --repair-limit 50m/s").ok().err.contains("warning"));
}

#[test]
#[ignore = "needs root"]
fn a_fuse_device_that_cannot_be_opened_is_named_with_the_cure() {
    let rig = Rig::new(3, "");
    let before = rig.fingerprint();
    rig.sh(&format!(
        "cp $REGENFS . && chmod 755 . && mkdir dev && unshare -m sh -ec '
            mount -t tmpfs tmpfs dev && mknod -m 600 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
            ! {} ./regenfs mount d1 d2 d3 mnt'",
        crate::outside::AS_NOBODY
    ))
    .says("chmod 666 /dev/fuse");
    assert_eq!(rig.fingerprint(), before);
}

#[test]
fn a_new_backing_that_would_land_on_the_system_s_drive_is_warned_of_and_asked_about() {
    if !with_own_mounts() {
        return;
    }
    // The temporary directory may lie on a drive of its own.
    let system = tempfile::tempdir_in("/var/tmp").unwrap();
    let (rig, astray) = (Rig::on_tmpfs(&[16; 3], ""), system.path().join("dsik3"));
    mount_tmpfs(&rig.path("other"), 16);
    rig.mount("");
    for command in ["add mnt", "add --spare mnt", "replace mnt d1", "init --no-passphrase other/a other/b"] {
        let line = format!("$REGENFS {command} {}", astray.display());
        rig.on_a_terminal(&line, "n").exits(1).says("to be made on the system's own drive");
        assert!(!astray.exists());
    }
    rig.regenfs(&format!("add mnt {}", astray.display())).ok().says("system's own drive");

    for command in ["add mnt nas:/srv/x", "init --no-passphrase n1 n2 nas:/srv/x"] {
        rig.on_a_terminal(&format!("$REGENFS {command}"), "n").exits(1).says("write ssh://nas/srv/x");
        assert!(!rig.path("nas:").exists() && !rig.path("n1").exists());
    }
}

#[test]
fn plan_and_init_say_when_a_pool_turns_read_only() {
    for (count, first) in [(2, "1 backing"), (4, "2 backings"), (6, "3 backings")] {
        Rig::bare(count)
            .on_backings("init --no-passphrase")
            .ok()
            .says(&format!("With {first} lost the pool is read-only"));
    }
    let rig = Rig::bare(6);
    assert!(!rig.on_backings("init --no-passphrase --tolerate 2").ok().out.contains("read-only"));
    rig.regenfs("plan 6").ok().says("read-only").says("--width 5");
    rig.regenfs("plan 6 --width 5").ok();
    let writable = |flags: &str| rig.regenfs(&format!("plan --json {flags}")).json()["can_lose_and_write"].clone();
    assert_eq!(["2", "4", "5 --tolerate 2", "6", "6 --tolerate 1", "8 --width 4"].map(writable), [0, 1, 2, 2, 1, 2]);
}
