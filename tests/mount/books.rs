//! `check`, and a pool whose own records do not add up.

use std::fs;
use std::path::PathBuf;

use regenfs_simulator::{Miscount, miscount_a_file};

use crate::rig::*;
use crate::trees::{self, MIB};

/// Not mounted. The files `one` and `other` share their bytes, and the count of that is wrong.
fn miscounted(how: Miscount) -> Rig {
    let rig = Rig::new(3, "");
    rig.mount("");
    fs::write(rig.mnt.join("one"), trees::random(MIB, 1)).unwrap();
    rig.sync();
    fs::copy(rig.mnt.join("one"), rig.mnt.join("other")).unwrap();
    rig.unmount();
    let backings: Vec<PathBuf> = rig.backings.iter().map(|name| rig.path(name)).collect();
    miscount_a_file(&backings, "/one", how).unwrap();
    rig
}

#[test]
fn check_passes_a_sound_pool_whether_or_not_it_is_mounted_and_changes_nothing() {
    let (rig, _) = Rig::filled("", MIB);
    rig.regenfs("snapshot create mnt s").ok();
    assert_eq!(rig.regenfs("check --json mnt").ok().json()["ok"], true);
    rig.unmount();
    let before = rig.fingerprint();
    rig.on_backings("check").ok();
    assert_eq!(rig.fingerprint(), before);
}

#[test]
fn a_scrub_finds_wrong_books_and_nothing_is_lost_until_repair_has_mended_them() {
    let rig = miscounted(Miscount::OneTooFew);
    let (before, report) = (rig.fingerprint(), rig.on_backings("check --json").exits(3).json());
    assert!(report["problems"][0].as_str().unwrap().contains("1 reference too few"), "{report}");
    assert_eq!(rig.fingerprint(), before);
    rig.mount("");
    assert_eq!(rig.regenfs("scrub --json mnt").exits(3).json()["audit_failed"], true);
    fs::remove_file(rig.mnt.join("one")).unwrap();
    rig.remount("");
    assert_eq!(rig.status()["audit_failed"], true);
    assert!(fs::read(rig.mnt.join("other")).unwrap() == trees::random(MIB, 1));

    rig.regenfs("repair mnt").ok();
    rig.remount("");
    rig.regenfs("check mnt").ok();
    assert!(fs::read(rig.mnt.join("other")).unwrap() == trees::random(MIB, 1));
    fs::remove_file(rig.mnt.join("other")).unwrap();
    rig.wait_status("the space to come back", |status| number(&status["bytes_used"]) < 10_000.0);
}

#[test]
fn a_commit_that_would_free_twice_turns_the_pool_read_only_until_repair() {
    let rig = miscounted(Miscount::OneTooFew);
    rig.mount("");
    rig.sh("rm mnt/one mnt/other");
    let status = rig.wait_state("read-only");
    assert!(status["summary"].as_str().unwrap().contains("regenfs repair"), "{status}");
    assert_eq!(fs::write(rig.mnt.join("new"), b"new").unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    rig.regenfs("check mnt").exits(3);
    rig.regenfs("repair mnt").ok();
    trees::write_synced(&rig.mnt.join("new"), b"new").unwrap();
    rig.unmount();
    rig.on_backings("check").ok();
}

#[test]
fn repair_on_the_backings_gives_back_leaked_space() {
    let rig = miscounted(Miscount::OneTooMany);
    rig.on_backings("check").exits(3);
    rig.on_backings("repair").ok();
    rig.on_backings("check").ok();
    rig.mount("");
    rig.sh("rm mnt/one mnt/other");
    rig.wait_status("the space to come back", |status| number(&status["bytes_used"]) < 10_000.0);
}
