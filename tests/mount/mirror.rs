//! Two backings.

use std::fs;

use crate::codes::stores_reads_and_rebuilds;
use crate::rig::*;
use crate::trees::{self, MIB};

#[test]
fn either_backing_of_a_mirror_holds_everything_and_rebuilds_the_other() {
    let rig = Rig::new(2, "");
    stores_reads_and_rebuilds(&rig, 1, |name| trees::empty(&rig.path(name)));
    trees::shards(&rig.path("d2")).iter().for_each(|shard| trees::flip(shard, 0.5));
    assert_eq!(rig.names(&rig.on_backings("scrub --json").ok().json()["corrupt_backings"]), ["d2"]);
}

#[test]
fn a_mirror_with_a_dead_drive_takes_writes_again_once_that_is_replaced() {
    let mut rig = Rig::new(2, "");
    rig.fill(MIB);
    rig.unplug("d2");
    let status = rig.wait_state("read-only");
    assert!(
        status["summary"].as_str().unwrap().contains("regenfs replace") && fs::write(rig.mnt.join("new"), "x").is_err()
    );
    rig.regenfs("replace mnt d2 d3").ok();
    fs::write(rig.mnt.join("new"), "x").unwrap();
    let expected = rig.manifest();
    rig.unmount();
    rig.backings[1] = "d3".into();
    rig.check_without(&["d1"], &expected);
}

#[test]
fn a_mirror_grows_into_a_code_in_which_one_backing_opens_nothing() {
    let mut rig = Rig::new(2, "");
    let expected = rig.fill(3 * MIB);
    rig.regenfs("add mnt d3").ok();
    rig.regenfs("reshape --tolerate 1 mnt").ok();
    assert!(rig.status()["code"]["name"] == "msr" && rig.status()["code"]["k"] == 2);
    rig.regenfs("reshape --dry-run --code mirror mnt").ok().says("each backing alone");
    rig.unmount();
    rig.backings.push("d3".into());
    rig.check_without(&["d1"], &expected);
    rig.regenfs("mount d1 mnt").exits(4);
}
