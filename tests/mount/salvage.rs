//! Damage past the limit, on real mounts: what is reported, and what salvage saves.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::rig::Rig;
use crate::tools::{mount_tmpfs, wait_until, with_own_mounts};
use crate::trees::{self, MIB, Manifest};

/// The segments, as paths within a backing, in the order of their ids.
pub fn segments(rig: &Rig) -> Vec<PathBuf> {
    trees::shards(&rig.path("d1")).iter().map(|shard| shard.strip_prefix(rig.path("d1")).unwrap().to_owned()).collect()
}

/// Two copies have the same counter.
pub fn metadata(rig: &Rig) -> Vec<PathBuf> {
    let counter = |path: &Path| path.file_name().unwrap().to_str().unwrap()[..12].to_owned();
    segments(rig)
        .chunk_by(|one, other| counter(one) == counter(other))
        .filter(|alike| alike.len() == 2)
        .flatten()
        .cloned()
        .collect()
}

pub fn destroy(rig: &Rig, segments: &[PathBuf]) {
    for name in &rig.backings {
        segments.iter().for_each(|segment| fs::remove_file(rig.path(name).join(segment)).unwrap());
    }
}

fn without_lost_found(mut manifest: Manifest) -> Manifest {
    manifest.retain(|path, _| !path.starts_with("lost+found"));
    manifest
}

fn verdicts(top: &Path) -> BTreeSet<String> {
    let report = fs::read_to_string(top.join("lost+found/report.txt")).unwrap();
    report
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split('\t').next().unwrap().to_owned())
        .collect()
}

/// Not mounted.
fn filled() -> (Rig, Manifest) {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.sh("mkdir mnt/many && cd mnt/many && for i in $(seq 400); do echo $i >$i; done");
    let expected = rig.manifest();
    rig.unmount();
    (rig, expected)
}

#[test]
fn with_three_backings_gone_losing_any_one_more_file_leaves_every_name() {
    let (rig, _) = filled();
    let names = || {
        rig.regenfs("mount --read-only d1 d2 d3 mnt").ok();
        rig.adopt();
        let names = rig.sh("find mnt -printf '%p %s\\n' | sort").out;
        rig.unmount();
        names
    };
    let expected = names();
    for file in trees::files(&rig.path("d2")) {
        fs::rename(&file, rig.path("aside")).unwrap();
        assert!(names() == expected, "without {}", file.display());
        fs::rename(rig.path("aside"), &file).unwrap();
    }
}

#[test]
fn a_segment_of_metadata_that_is_destroyed_everywhere_costs_nothing() {
    let (rig, expected) = filled();
    for copy in 0..2 {
        destroy(&rig, &Vec::from_iter(metadata(&rig).into_iter().skip(copy).step_by(2)));
        rig.mount("");
        assert_eq!(rig.manifest(), expected);
        rig.regenfs("repair mnt").ok().says("healthy");
        rig.unmount();
    }
    rig.check_without(&["d1", "d2", "d3"], &expected);
}

#[test]
fn a_loss_that_a_read_meets_is_reported_everywhere_and_across_remounts_until_the_file_is_replaced() {
    let (rig, _) = crate::damage::beyond_repair();
    fs::write(
        rig.path("hook"),
        format!("echo $REGENFS_DATA_LOST $REGENFS_LOST_FILES >>{}", rig.path("events").display()),
    )
    .unwrap();
    let mount = || {
        rig.sh("rm -f events; $REGENFS mount --on-event \"sh $PWD/hook\" d? mnt");
        rig.adopt();
    };
    let is_reported = || {
        let status = rig
            .wait_status("the file to be named", |status| status["lost_files"] == serde_json::json!(["nested/doomed"]));
        assert_eq!(status["data_lost"], true);
        rig.regenfs("status mnt").exits(4).says("nested/doomed");
        let metrics = rig.regenfs("status --prometheus mnt").out;
        assert!(["data_lost", "lost_files"].iter().all(|name| {
            metrics.lines().any(|line| line.starts_with(&format!("regenfs_{name}{{")) && line.ends_with(" 1"))
        }));
        wait_until("the event", || fs::read_to_string(rig.path("events")).is_ok_and(|events| events.contains("1 1")));
    };
    mount();
    assert!(fs::read(rig.mnt.join("nested/doomed")).is_err());
    rig.unmount();
    assert_eq!(rig.on_backings("status --json").exits(4).json()["data_lost"], true);
    mount();
    is_reported();

    let before = rig.stored();
    fs::remove_file(rig.mnt.join("large")).unwrap();
    wait_until("the space of another file", || rig.stored() + MIB as u64 <= before);
    is_reported();
    fs::write(rig.mnt.join("nested/doomed"), b"from a backup").unwrap();
    assert_eq!(rig.wait_state("healthy")["lost_files"], serde_json::json!([]));
}

#[test]
fn salvage_of_a_sound_pool_calls_all_whole_and_changes_nothing() {
    let (rig, expected) = filled();
    let before = rig.fingerprint();
    rig.regenfs("export --salvage --to out d2 d4 d6").ok();
    assert!(without_lost_found(trees::manifest(&rig.path("out"))) == expected && rig.fingerprint() == before);
    assert_eq!(verdicts(&rig.path("out")), ["whole".to_owned()].into());
    rig.on_backings("export --salvage --to out").exits(1).says("not empty");
    rig.on_backings("repair --salvage").ok().says("nothing to salvage");
    rig.mount("");
    assert_eq!(rig.manifest(), expected);
    rig.on_backings("repair --salvage").exits(1).says("regenfs unmount");
}

#[test]
fn with_every_root_and_all_metadata_destroyed_the_contents_of_all_files_are_saved_as_unverified() {
    let (rig, _) = filled();
    let hashes =
        |top: &str| rig.sh(&format!("find {top} -type f -size +0 -exec sha256sum {{}} + | cut -c-64 | sort -u")).out;
    rig.mount("--read-only");
    let expected = hashes("mnt");
    rig.unmount();
    destroy(&rig, &metadata(&rig));
    rig.sh("rm d?/root?");
    rig.try_mount("").exits(4).says("--salvage");

    rig.regenfs("export --salvage --to out d4 d5 d6").exits(4).says("unverified");
    assert_eq!(hashes("out/lost+found/unverified"), expected);
    assert_eq!(verdicts(&rig.path("out")), ["incomplete".to_owned(), "unverified".to_owned()].into());
    assert_eq!(rig.path("out/lost+found").metadata().unwrap().permissions().mode() & 0o777, 0o700);

    rig.on_backings("repair --salvage").ok().says("healthy");
    rig.mount("");
    assert_eq!(hashes("mnt/lost+found/unverified"), expected);
}

#[test]
fn after_salvage_in_place_the_pool_is_writable_heals_and_frees_space() {
    let (rig, expected) = filled();
    rig.mount("");
    fs::write(rig.mnt.join("last"), b"last").unwrap();
    rig.unmount();
    let all = metadata(&rig);
    destroy(&rig, &all[all.len() - 4..]);
    rig.try_mount("").exits(4).says("--salvage");
    rig.mount("--read-only --rewind");
    assert_eq!(rig.manifest(), expected);
    rig.unmount();

    trees::empty(&rig.path("d1"));
    rig.on_backings("repair --salvage").ok().says("healthy");
    rig.mount("");
    assert_eq!(without_lost_found(rig.manifest()), expected);
    assert_eq!(verdicts(&rig.mnt), ["old".to_owned(), "unverified".to_owned()].into());
    assert_eq!(rig.sh("cat mnt/lost+found/unverified/*").out, "last");
    rig.regenfs("repair --accept-salvage mnt").ok();
    let before = rig.stored();
    rig.sh("rm -r mnt/large mnt/lost+found && echo new >mnt/new");
    wait_until("the space", || rig.stored() + 5 * MIB as u64 <= before);
    let expected = rig.manifest();
    rig.regenfs("scrub mnt").ok();
    rig.unmount();
    rig.check_without(&["d4", "d5", "d6"], &expected);
}

#[test]
fn a_destination_that_fills_up_gets_no_half_files_and_the_report_says_so() {
    if !with_own_mounts() {
        return;
    }
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.unmount();
    mount_tmpfs(&rig.path("out"), 2);
    rig.on_backings("export --salvage --to out").exits(1).says("1 unsaved");
    assert!(verdicts(&rig.path("out")).contains("unsaved") && !rig.path("out/large").exists());
}
