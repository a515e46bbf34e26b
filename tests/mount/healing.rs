//! The main job: copy files in, take disks away, and see the pool heal.

use std::fs;
use std::io::Write;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

#[test]
fn a_copied_tree_is_the_same_after_a_remount_with_the_backings_in_any_order() {
    let mut rig = Rig::new(6, "");
    trees::populate(&rig.path("source"), 300 * MIB, 1);
    rig.mount("");
    rig.sh("cp -a source mnt/copy");
    assert!(process_figure(rig.pid(), "status", "VmHWM") < 256 << 10);
    rig.unmount();
    rig.backings = [4, 1, 6, 3, 2, 5].map(|i| format!("d{i}")).to_vec();
    rig.mount("");
    assert_eq!(trees::manifest(&rig.mnt.join("copy")), trees::manifest(&rig.path("source")));
    assert!(process_figure(rig.pid(), "status", "VmHWM") < 256 << 10);
}

#[test]
fn the_demo_script_mounts_says_so_the_second_time_and_stops() {
    let rig = Rig::bare(0);
    rig.sh(&format!("cp '{}/mount.sh' .", env!("CARGO_MANIFEST_DIR")));
    let said = rig.sh("./mount.sh && echo kept >demo/mnt/file && ./mount.sh").says("already mounted").out;
    let addresses: Vec<&str> = said.lines().filter_map(|line| line.strip_prefix("Watch it at ")).collect();
    assert!(addresses.len() == 2 && addresses[0] == addresses[1], "{said}");
    assert_eq!(crate::web::Address::parse(addresses[0]).state()["status"]["state"], "healthy");
    rig.sh("./mount.sh --stop && test ! -e demo/mnt/file && ./mount.sh && cat demo/mnt/file && ./mount.sh --stop")
        .says("kept");
    rig.sh("flock -n demo/page.lock true");
    rig.sh("./mount.sh --tolerate 1 --spare-after=1m a b c d real && $REGENFS status real && ./mount.sh --stop real")
        .says("clay, any 3 of 4");
    rig.sh("./mount.sh a:b:c:d real && ./mount.sh --stop real && ./mount.sh \"[a-d]\" real && ./mount.sh --stop real");
}

#[test]
fn any_three_of_six_backings_hold_everything() {
    let (rig, expected) = Rig::filled("", 5 * MIB);
    rig.unmount();
    for gone in subsets(&rig.backings, 3) {
        gone.iter().for_each(|name| rig.unplug(name));
        rig.mount("");
        assert_eq!(rig.manifest(), expected, "without {gone:?}");
        assert_eq!((&rig.status()["state"], &rig.status()["can_lose"]), (&"read-only".into(), &0.into()));
        rig.unmount();
        gone.iter().for_each(|name| rig.plug(name));
    }
}

#[test]
fn with_four_gone_mount_names_them_and_changes_nothing() {
    let (rig, _) = Rig::filled("", MIB);
    rig.unmount();
    ["d2", "d3", "d5"].iter().for_each(|name| rig.unplug(name));
    trees::empty(&rig.path("d6"));
    let before = rig.fingerprint();
    for refusal in [rig.try_mount(""), rig.regenfs("mount d1 d4 mnt")] {
        let refusal = refusal.exits(4).says("only 2 of this pool's 6 backings").says("3 are needed");
        let missing = refusal.err.lines().find(|line| line.contains("missing:")).unwrap();
        assert_eq!(
            rig.backings.iter().filter(|name| missing.contains(&format!("/{name}"))).collect::<Vec<_>>(),
            ["d2", "d3", "d5", "d6"]
        );
    }
    assert_eq!(rig.fingerprint(), before);
}

/// Does `harm` to d2 in the middle of a copy, and `cure` after it. Then `healed` must stand in for any other three.
fn heals_after(flags: &str, harm: impl Fn(&Rig), cure: impl Fn(&Rig), healed: &str) -> Rig {
    let (rig, _) = Rig::filled("--spare spare", 3 * MIB);
    rig.remount(flags);
    let (bytes, mut file) = (trees::random(30 * MIB, 7), fs::File::create(rig.mnt.join("copy")).unwrap());
    file.write_all(&bytes[..15 * MIB]).and_then(|()| file.sync_all()).unwrap();
    harm(&rig);
    assert_ne!(rig.backing(&rig.status(), "d2")["state"], "ok");
    file.write_all(&bytes[15 * MIB..]).and_then(|()| file.sync_all()).unwrap();
    drop(file);
    fs::remove_file(rig.mnt.join("large")).unwrap();
    cure(&rig);
    rig.wait_status("health", |status| {
        status["state"] == "healthy" && status["can_lose"] == 3 && rig.backing(status, healed)["state"] == "ok"
    });
    let expected = rig.manifest();
    assert!(fs::read(rig.mnt.join("copy")).unwrap() == bytes);
    rig.unmount();
    let others: Vec<String> = [1, 3, 4, 5, 6].map(|i| format!("d{i}")).to_vec();
    subsets(&others, 3).iter().step_by(3).for_each(|gone| rig.check_without(gone, &expected));
    rig
}

#[test]
fn a_removed_backing_is_rebuilt_onto_the_spare_and_not_made_again() {
    let rig = heals_after("--spare-after 1s", |rig| fs::remove_dir_all(rig.path("d2")).unwrap(), |_| (), "spare");
    assert!(!rig.path("d2").exists());
}

#[test]
fn an_emptied_backing_is_rebuilt_in_place() {
    let rig = heals_after("", |rig| trees::empty(&rig.path("d2")), |_| (), "d2");
    assert!(trees::shards(&rig.path("spare")).is_empty());
}

#[test]
fn a_backing_that_returns_catches_up() {
    heals_after("", |rig| rig.unplug("d2"), |rig| rig.plug("d2"), "d2");
}

#[test]
fn a_backing_that_returns_after_a_spare_took_its_place_is_the_new_spare() {
    let (rig, expected) = Rig::filled("--spare spare", 3 * MIB);
    rig.unplug("d2");
    rig.regenfs("repair mnt").ok();
    rig.plug("d2");
    rig.wait_backing("d2", "spare");
    wait_until("its old shards to go", || trees::shards(&rig.path("d2")).is_empty());
    rig.unplug("d5");
    rig.regenfs("repair mnt").ok();
    rig.unmount();
    rig.check_without(&["d1", "d3", "d4", "d5"], &expected);
}

#[test]
fn rebuilding_a_backing_reads_at_most_two_and_a_half_times_its_bytes() {
    let rig = Rig::filled_and_merged(40 * MIB);
    for name in ["d1", "d6"] {
        rig.unmount();
        trees::empty(&rig.path(name));
        rig.mount("");
        let repair = &rig.wait_state("healthy")["repair"];
        let (rebuilt, read) = (number(&repair["bytes_rebuilt"]), number(&repair["bytes_read"]));
        assert!((0.98..1.02).contains(&(rebuilt / trees::bytes_in(&rig.path(name)) as f64)), "{repair}");
        assert!((1.66..=2.5).contains(&(read / rebuilt)), "{repair}");
        // The kernel's own count. Only root may see it, since the daemon is not dumpable.
        if is_root() && fs::File::open(format!("/proc/{}/io", rig.pid())).is_ok() {
            let counted = process_figure(rig.pid(), "io", "rchar") as f64;
            assert!((1.0..1.05).contains(&(counted / read)), "{counted} against {repair}");
        }
    }
}

#[test]
fn a_pool_that_is_not_mounted_can_be_repaired() {
    let (rig, expected) = Rig::filled("--spare spare", MIB);
    rig.unmount();
    fs::remove_dir_all(rig.path("d3")).unwrap();
    let before = rig.fingerprint();
    assert_eq!(rig.on_backings("status --json").exits(3).json()["can_lose"], 2);
    assert_eq!(rig.fingerprint(), before);
    rig.on_backings("repair").ok();
    rig.check_without(&["d1", "d2", "d4"], &expected);
}

#[test]
fn a_backing_shows_no_name_and_no_content() {
    let rig = Rig::new(6, "");
    rig.mount("");
    rig.sh("mkdir mnt/needle-directory && ln -s needle-target mnt/link && { yes needle-content || true; } | head -c 3M >mnt/needle-name && sync mnt");
    rig.sh("echo needle-logged >>mnt/needle-name && sync mnt/needle-name");
    rig.kill();
    for path in rig.backings.iter().flat_map(|name| trees::files(&rig.path(name))) {
        assert!(!fs::read(&path).unwrap().windows(6).any(|window| window == b"needle"), "{}", path.display());
        let name = path.strip_prefix(rig.path("")).unwrap().to_str().unwrap().to_owned();
        assert!(
            name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'/'))
                && !name.contains("needle"),
            "{name}"
        );
    }
}
