//! A pool that is healthy may still need its owner, and then never says that there is nothing to do.

use crate::advice::commands;
use crate::remote::over_ssh;
use crate::rig::Rig;
use crate::tools::{mount_tmpfs, with_own_mounts};
use crate::trees::{self, MIB};

/// The commands that a healthy pool offers in a warning which has `text`.
#[track_caller]
fn warned_of(rig: &Rig, text: &str) -> Vec<String> {
    let status = rig.wait_state("healthy");
    let summary = status["summary"].as_str().unwrap();
    assert!(summary.contains(text) && !summary.contains("nothing to do"), "{summary}");
    assert!(status["warnings"][0].as_str().unwrap().contains(text));
    commands(summary)
}

#[test]
fn a_drive_that_has_given_many_bad_shards_is_warned_of_until_the_owner_clears_that() {
    let (rig, _) = Rig::filled("", 12 * MIB);
    rig.unmount();
    trees::shards(&rig.path("d3")).iter().for_each(|shard| trees::flip(shard, 0.5));
    assert!(!rig.on_backings("scrub").ok().says("damaged files").out.contains("All is right"));
    rig.mount("");
    let total = || rig.backing(&rig.status(), "d3")["corrupt_total"].clone();
    let (offered, before) = (warned_of(&rig, "d3 has had"), total());
    rig.regenfs("clear mnt d9").exits(1).says("not a backing");
    rig.regenfs("clear mnt d1").ok().says("d3 has had");
    rig.paste(&offered[1]).ok().says("nothing to do");
    rig.remount("");
    rig.regenfs("repair mnt").ok().says("nothing to do");
    assert_eq!(total(), before);
}

#[test]
fn a_spare_that_has_died_is_warned_of_also_when_a_pattern_leaves_it_out() {
    let (mut rig, _) = Rig::filled("--spare d7", MIB);
    rig.regenfs("repair mnt").ok().says("nothing to do");
    rig.sh("rm -r d7");
    rig.wait_backing("d7", "missing");
    warned_of(&rig, "d7 is missing");
    rig.backings.pop();
    rig.remount("");
    for command in warned_of(&rig, "d7 is not among the given paths") {
        rig.paste(&command.replace("NEW_DIRECTORY", "d8")).ok();
    }
    rig.regenfs("repair mnt").ok().says("nothing to do");
}

#[test]
fn two_backings_on_one_drive_count_as_one() {
    if !with_own_mounts() {
        return;
    }
    let mut rig = Rig::bare(6);
    ["d1", "d2", "d3", "d4", "both", "new"].iter().for_each(|name| mount_tmpfs(&rig.path(name), 32));
    rig.backings[4..].clone_from_slice(&["both/d5".into(), "both/d6".into()]);
    let rig = rig.init("");
    rig.mount("");
    let (offered, figures) =
        (warned_of(&rig, "share one drive"), || ["can_lose", "can_lose_drives"].map(|name| rig.status()[name].clone()));
    assert_eq!(figures(), [2, 2]);
    rig.regenfs("status mnt").ok().says("any 2 drives may be lost");
    rig.paste(&offered[0].replace("NEW_DIRECTORY", "new")).ok().says("nothing to do");
    assert_eq!(figures(), [3, 3]);
}

#[test]
fn a_pool_on_a_single_drive_says_that_it_is_only_a_trial() {
    let rig = Rig::new(6, "");
    rig.mount("");
    let status = rig.wait_state("healthy");
    assert!(status["can_lose"] == 3 && status["can_lose_drives"] == 0);
    assert!(status["summary"].as_str().unwrap().contains("6 backings share one drive"));
}

#[test]
fn a_far_backing_that_was_replaced_for_its_absence_is_left_as_it_was_until_the_owner_says_otherwise() {
    let mut rig = over_ssh(4);
    rig.backings[1..].clone_from_slice(&["d2".into(), "d3".into(), "d4".into()]);
    let rig = rig.init("--spare d5");
    let (far, expected) = (&rig.backings[0], rig.fill(3 * MIB));
    rig.unmount();
    let before = rig.fingerprint_of("d1");
    rig.unplug("d1");
    rig.mount("--spare-after 0");
    rig.wait_backing("d5", "ok");
    rig.regenfs("repair mnt").ok();
    warned_of(&rig, "no current copy off site");

    rig.plug("d1");
    rig.wait_backing(far, "spare");
    rig.sh("head -c 1M /dev/urandom >mnt/new; sync mnt; rm mnt/new");
    rig.remount("--spare-after 0");
    rig.regenfs("scrub mnt").ok();
    let offered = warned_of(&rig, "off site is no longer kept up to date");
    assert!(rig.fingerprint_of("d1") == before);

    rig.paste(&offered[0]).ok();
    rig.regenfs("remove mnt d5").ok();
    rig.regenfs("repair mnt").ok().says("nothing to do");
    let now = rig.manifest();
    assert_eq!(now.len(), expected.len());
    rig.unmount();
    rig.check_from(&rig.backings[..2], "", &now);
}

#[test]
fn a_kept_far_copy_is_not_emptied_by_a_removal_during_the_rebuild() {
    let mut rig = over_ssh(4);
    rig.backings[1..].clone_from_slice(&["d2".into(), "d3".into(), "d4".into()]);
    let rig = rig.init("--spare d5");
    rig.fill(20 * MIB);
    rig.unmount();
    let (far, before) = (&rig.backings[0], rig.fingerprint_of("d1"));
    rig.unplug("d1");
    rig.mount("--spare-after 0 --repair-limit 100K");
    rig.wait_state("repairing");
    rig.plug("d1");
    rig.wait_status("the warning", |status| status["summary"].as_str().unwrap().contains("it is left as it was"));
    rig.regenfs(&format!("remove mnt {far}")).exits(1).says("still being rebuilt");
    rig.remount("");
    rig.sh(&format!("$REGENFS repair mnt; $REGENFS remove mnt {far}"));
    assert!(rig.fingerprint_of("d1") == before);
}

#[test]
fn a_kept_far_copy_is_named_by_passwd_and_can_stand_in_for_the_dead_half_of_a_mirror() {
    let mut rig = over_ssh(2);
    rig.backings[1] = "d2".into();
    let rig = rig.init("--spare d3");
    let (far, expected) = (&rig.backings[0], rig.fill(MIB));
    // On a site of its own, it would get its place back by itself.
    rig.regenfs(&format!("site mnt local {far}")).ok();
    rig.unmount();
    rig.unplug("d1");
    rig.mount("");
    rig.regenfs("repair mnt").ok();
    rig.plug("d1");
    rig.wait_backing(far, "spare");
    rig.sh("echo one >one");
    rig.regenfs("passwd --new-passfile one mnt").ok().says(far);
    rig.unplug("d3");
    let offered = commands(rig.wait_state("read-only")["summary"].as_str().unwrap());
    rig.paste(offered.iter().find(|command| command.contains(far)).unwrap()).ok();
    rig.unmount();
    rig.check_from(&rig.backings[..1], "--passfile one", &expected);
}

#[test]
fn a_far_backing_that_the_owner_removes_gives_up_its_shards() {
    let rig = over_ssh(4).init("--width 3");
    rig.fill(3 * MIB);
    rig.regenfs(&format!("remove mnt {}", rig.backings[0])).ok().says("nothing to do");
    assert!(trees::bytes_in(&rig.path("d1")) < MIB as u64 / 2);
    let label = |name: &str| trees::size_of(&rig.path(name).join("label0"));
    assert!(label("d1") + 100 < label("d2"), "it has kept its share of the key");
}
