//! All backings go back in time at once.

use std::fs;

use crate::rig::*;
use crate::tools::*;
use crate::trees;

fn rolled_back() -> Rig {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.unmount();
    rig.sh("mkdir old; cp -a d? old");
    rig.mount("--refuse-rollback");
    assert_eq!(rig.status()["rolled_back"], false);
    fs::write(rig.mnt.join("later"), "later").unwrap();
    rig.unmount();
    rig.sh("rm -r d?; cp -a old/d? .");
    rig
}

#[test]
fn a_rollback_is_refused_on_request_and_otherwise_told_until_it_has_been_written_on() {
    let rig = rolled_back();
    let before = rig.fingerprint();
    rig.try_mount("--refuse-rollback").exits(4).says("older");
    rig.try_mount("-o refuse-rollback").exits(4);
    assert_eq!(rig.on_backings("status --json").ok().json()["rolled_back"], true);
    rig.try_mount("--read-only").ok().says("rolled back");
    rig.unmount();
    assert_eq!(rig.fingerprint(), before);
    rig.paste(&format!(
        "regenfs mount --on-event 'echo $REGENFS_ROLLED_BACK > {}' d1 d2 d3 mnt",
        rig.path("event").display()
    ))
    .ok()
    .says("rolled back");
    rig.adopt();
    assert_eq!(rig.status()["rolled_back"], true);
    wait_until("the event", || fs::read(rig.path("event")).is_ok_and(|text| text == b"1\n"));
    rig.remount("--refuse-rollback");
    assert_eq!(rig.status()["rolled_back"], false);
}

#[test]
fn a_scrub_does_not_make_a_rollback_pass_for_the_newest_state() {
    let rig = rolled_back();
    rig.on_backings("scrub").ok().says("rolled back");
    rig.try_mount("--refuse-rollback").exits(4).says("older");
}

#[test]
fn a_copy_that_was_rotated_apart_is_refused() {
    let rig = Rig::new(3, "");
    let rotate = || {
        rig.mount("");
        rig.regenfs("key rotate mnt").ok();
        rig.unmount();
    };
    rig.sh("mkdir old; cp -a d? old");
    rotate();
    rig.sh("mv state seen; rm -r d?; cp -a old/d? .");
    rotate();
    rig.sh("rm -r state; mv seen state");
    rig.try_mount("").exits(1).says("master key");
}

#[test]
fn a_missing_or_damaged_state_file_keeps_no_pool_from_opening() {
    for spoil in ["rm $f", ": > $f", "printf x | dd of=$f bs=1 seek=9 conv=notrunc"] {
        let rig = rolled_back();
        rig.sh(&format!("f=$(ls state/regenfs/*.state); {spoil}"));
        rig.mount("--refuse-rollback");
        assert_eq!(rig.status()["rolled_back"], false, "{spoil}");
    }
}

#[test]
fn a_kill_or_one_old_backing_is_no_rollback() {
    let (rig, _) = Rig::filled("", trees::MIB);
    rig.remount("");
    rig.sh("cp -a d1 old; head -c 5M /dev/urandom > mnt/new; sync mnt");
    rig.kill();
    rig.sh("rm -r d1; mv old d1");
    rig.mount("--refuse-rollback");
    assert_eq!(rig.status()["rolled_back"], false);
}

#[test]
fn a_machine_that_cannot_remember_the_pool_says_so_and_refuses_it_on_request() {
    for spoil in ["rm $f; mkdir $f", "rm $f; mkfifo $f", "rm -r state; : > state"] {
        let rig = rolled_back();
        rig.sh(&format!("f=$(ls state/regenfs/*.state); {spoil}"));
        let before = rig.fingerprint();
        rig.try_mount("--refuse-rollback").exits(4).says("XDG_STATE_HOME");
        assert_eq!(rig.fingerprint(), before);
        rig.try_mount("").ok().says("a rollback would not be noticed");
        let status = rig.status();
        assert!(status["detects_rollback"] == false && status["rolled_back"] == false, "{spoil}");
        assert!(!rig.regenfs("status mnt").ok().says("would not be noticed").out.contains("nothing to do"));
    }
}

#[test]
fn what_is_done_to_a_copy_says_nothing_of_the_original() {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.unmount();
    let use_the_copy = || {
        let ran = rig.regenfs("mount copy/d1 copy/d2 copy/d3 mnt").ok();
        rig.adopt();
        rig.sh("date +%N >>mnt/test");
        rig.unmount();
        ran
    };
    rig.sh("mkdir copy old; cp -a d? copy; cp -a d? old");
    assert!(!use_the_copy().err.contains("rolled back"));
    rig.mount("--refuse-rollback");
    rig.sh("echo later >mnt/later");
    rig.unmount();
    assert!(!use_the_copy().err.contains("rolled back"));
    rig.mount("--refuse-rollback");
    rig.unmount();

    // Old copies are still known as such, at a new place and at the original's.
    rig.regenfs("mount --refuse-rollback old/d1 old/d2 old/d3 mnt").exits(4).says("older");
    for old in ["old", "copy"] {
        rig.sh(&format!("rm -r d?; cp -a {old}/d? ."));
        rig.try_mount("--refuse-rollback").exits(4).says("older");
    }
}

#[test]
fn a_copy_that_was_used_and_then_moved_to_the_original_s_place_is_a_rollback() {
    let rig = Rig::new(3, "");
    rig.sh("mkdir copy real; $REGENFS repair d?; cp -a d? copy; $REGENFS repair copy/d?");
    rig.mount("");
    rig.sh("echo later >mnt/later");
    rig.unmount();
    rig.sh("for i in 1 2 3 4 5; do  $REGENFS repair copy/d?; done; mv d? real; mv copy/d? .");
    rig.try_mount("--refuse-rollback").exits(4).says("older");
    rig.sh("mv d? copy; mv real/d? .");
    rig.mount("--refuse-rollback");
}

#[test]
fn a_state_file_of_the_first_release_of_format_2_stays_the_original_s() {
    let rig = Rig::new(3, "");
    rig.sh("$REGENFS repair d?; mkdir copy; cp -a d? copy; for i in 1 2 3; do $REGENFS repair d?; done");
    // That release ended the text before the list of marks, which holds three paths and three directories.
    let path = trees::files(&rig.path("state")).into_iter().find(|path| path.extension() == Some("state".as_ref()));
    let (text, _): (Vec<u8>, [u8; 16]) = borsh::from_slice(&std::fs::read(path.as_ref().unwrap()).unwrap()).unwrap();
    let (text, marks) = text.split_at(text.len() - 4 - 6 * 16);
    assert_eq!(marks[..4], 6u32.to_le_bytes());
    let sum: [u8; 16] = *blake3::hash(text).as_bytes().first_chunk().unwrap();
    std::fs::write(path.unwrap(), borsh::to_vec(&(text, sum)).unwrap()).unwrap();

    rig.sh("for i in 1 2 3 4 5 6; do $REGENFS repair copy/d?; done");
    rig.mount("--refuse-rollback");
}
