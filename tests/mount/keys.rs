//! Several keys, and the rotation of the master key.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use crate::released::unpacked;
use crate::rig::*;
use crate::tools::*;
use crate::trees;

fn names(rig: &Rig, pool: &str) -> Vec<String> {
    let keys = rig.regenfs(&format!("key list --json {pool}")).ok().json();
    keys.as_array().unwrap().iter().map(|key| key["name"].as_str().unwrap().to_owned()).collect()
}

fn add(rig: &Rig, name: &str) {
    fs::write(rig.path(name), name).unwrap();
    rig.regenfs(&format!("key add --passfile first --name {name} --key-memory 1M --new-passfile {name} mnt")).ok();
}

fn all_shards(rig: &Rig) -> BTreeSet<PathBuf> {
    rig.backings
        .iter()
        .map(|name| rig.path(name))
        .filter(|path| path.exists())
        .flat_map(|path| trees::shards(&path))
        .collect()
}

#[test]
fn each_of_nine_keys_opens_the_pool_and_a_removed_one_does_not() {
    let (rig, expected) = Rig::locked(4, "");
    let people = ["ann", "bob", "cy", "dee", "ed", "flo", "boot"];
    people.iter().for_each(|name| add(&rig, name));
    let paper = rig.regenfs("key add --passfile first --name paper --recovery mnt").ok().out;
    assert_eq!(paper.trim().len(), 39);
    fs::write(rig.path("paper"), format!("  {}\r\n", paper.trim().to_lowercase().replace('-', "  "))).unwrap();
    let listed = rig.regenfs("key list --json mnt").ok().json();
    assert!(listed[0]["name"] == "default" && listed[0]["recovery"] == false && listed[8]["recovery"] == true);
    assert!(number(&listed[8]["created"]) > 1.7e9);
    rig.unmount();
    ["first", "ann", "boot", "paper"]
        .iter()
        .for_each(|key| rig.check_from(&rig.backings[2..], &format!("--passfile {key}"), &expected));

    rig.on_backings("key remove --passfile paper --name bob").ok().says("key rotate");
    rig.try_mount("--passfile bob").exits(5);
    fs::write(rig.path("changed"), "changed").unwrap();
    rig.on_backings("passwd --passfile ann --new-passfile changed").ok();
    rig.try_mount("--passfile ann").exits(5);
    assert_eq!(names(&rig, "--passfile changed d1 d2"), ["default", "ann", "cy", "dee", "ed", "flo", "boot", "paper"]);
    rig.check_from(&rig.backings, "--passfile first", &expected);
}

#[test]
fn a_passphrase_takes_64_mib_unless_it_is_given_another_size_which_passwd_keeps() {
    let rig = Rig::bare(3);
    ["one", "two", "three"].iter().for_each(|name| fs::write(rig.path(name), name).unwrap());
    for size in ["512K", "2G", "64", "much"] {
        rig.on_backings(&format!("init --passfile one --key-memory {size}")).exits(2).says("from 1M to 1G");
    }
    assert!(!rig.on_backings("init --passfile one").ok().err.contains("guessing"));
    rig.mount("--passfile one");
    let sizes = || {
        let keys = rig.regenfs("key list --json mnt").ok().json();
        keys.as_array()
            .unwrap()
            .iter()
            .map(|key| key["memory_bytes"].as_u64().map(|bytes| bytes >> 20))
            .collect::<Vec<_>>()
    };
    assert_eq!(sizes(), [Some(64)]);
    rig.regenfs("passwd --passfile one --new-passfile two --key-memory 2M mnt").ok().says("guessing is cheaper");
    rig.regenfs("passwd --passfile two --new-passfile three mnt").ok();
    fs::write(rig.path("paper"), rig.regenfs("key add --passfile three --name paper --recovery mnt").ok().out).unwrap();
    assert_eq!(sizes(), [Some(2), None]);
    // The lock of a recovery key is no measure for the passphrase that takes its place.
    rig.regenfs("passwd --passfile paper --new-passfile one mnt").ok();
    rig.regenfs("key add --passfile three --name usual --new-passfile two mnt").ok();
    assert_eq!(sizes(), [Some(2), Some(64), Some(64)]);
    rig.remount("--passfile three");
}

#[test]
fn slips_with_keys_are_refused_and_change_nothing() {
    let (rig, _) = Rig::locked(3, "");
    fs::write(rig.path("other"), "other").unwrap();
    for (line, code, text) in [
        ("remove --passfile first --name default", 1, "last key"),
        ("remove --passfile first --name nobody", 1, "no key named"),
        ("add --passfile first --name default --new-passfile other", 1, "already"),
        ("add --passfile first --name twin --new-passfile first", 1, "that passphrase already"),
        ("add --passfile first --name= --recovery", 2, "printable"),
        ("add --passfile other --name new --recovery", 5, "wrong passphrase"),
        ("add --name new --recovery", 5, "--passfile"),
        ("add --passfile first --name new", 5, "--new-passfile"),
        ("rotate --passfile other", 5, "wrong passphrase"),
        ("maintenance --passfile first --to other", 1, "is no maintenance key"),
    ] {
        rig.regenfs(&format!("key {line} mnt")).exits(code).says(text);
    }
    assert!(names(&rig, "mnt") == ["default"] && rig.status()["key_epoch"] == 0);
    add(&rig, "second");
    rig.unmount();
    rig.on_backings("passwd --passfile first --remove").exits(1).says("other keys");
}

#[test]
fn an_interactive_init_offers_a_recovery_key() {
    let rig = Rig::bare(3);
    let typing = "{ for line in secret secret y; do sleep 1; echo $line; done; } | script -qec '\"$REGENFS\" init d1 d2 d3' /dev/null";
    let shown = rig.sh(typing).says("recovery key").out;
    let key = shown.split_whitespace().find(|word| word.len() == 39 && word.matches('-').count() == 7).unwrap();
    fs::write(rig.path("paper"), key).unwrap();
    assert_eq!(names(&rig, "--passfile paper d1 d2"), ["default", "recovery"]);
}

#[test]
fn a_rotation_rewrites_all_with_one_passphrase_at_hand_and_an_absent_backing_catches_up() {
    let (rig, _) = Rig::locked(6, "");
    ["ann", "bob"].iter().for_each(|name| add(&rig, name));
    rig.sh("echo old > mnt/gone; $REGENFS snapshot create mnt before; rm mnt/gone; sync mnt");
    rig.sh("for i in 1 2 3; do mkdir -p old/d$i; cp d$i/label? old/d$i; done");
    rig.regenfs("key remove --passfile first --name bob mnt").ok();
    let (before, expected) = (all_shards(&rig), rig.manifest());
    rig.unplug("d6");
    rig.wait_backing("d6", "missing");
    rig.regenfs("key rotate --passfile first mnt").ok().says("ann").says("d6");
    assert!(all_shards(&rig).is_disjoint(&before));
    rig.plug("d6");
    wait_until("the old shards to go", || all_shards(&rig).is_disjoint(&before));
    let status = rig.wait_state("healthy");
    assert!(
        status["key_epoch"] == 1 && status["rotating"] == false && rig.backing(&status, "d6")["corrupt_found"] == 0
    );
    rig.remount("--passfile ann");
    assert_eq!(fs::read(rig.mnt.join(".snapshots/before/gone")).unwrap(), b"old\n");
    rig.unmount();
    rig.check_from(&rig.backings[3..], "--passfile ann", &expected);
    rig.sh("for i in 1 2 3; do cp old/d$i/label? d$i; done");
    rig.regenfs("mount --passfile bob d1 d2 d3 mnt").exits(4);
    rig.regenfs("export --salvage --passfile bob --to out d1 d2 d3").exits(4);
}

#[test]
fn a_rotation_goes_on_after_a_kill_and_takes_writes_meanwhile() {
    let rig = Rig::new(4, "");
    rig.mount("--repair-limit 1M");
    trees::populate(&rig.mnt, 40 * trees::MIB, 1);
    let mut rotation = Reaped(rig.prepared(binary()).args(["key", "rotate", "mnt"]).spawn().unwrap());
    rig.wait_status("the rotation", |status| status["key_epoch"] == 1 && status["rotating"] == true);
    trees::write_synced(&rig.mnt.join("meanwhile"), b"new").unwrap();
    let expected = rig.manifest();
    rig.kill();
    assert!(!rotation.0.wait().unwrap().success());
    rig.mount("");
    assert_eq!(rig.wait_status("its end", |status| status["rotating"] == false)["key_epoch"], 1);
    rig.unmount();
    rig.check_without(&["d1", "d2"], &expected);
}

#[test]
fn a_pool_from_format_1_takes_keys_at_once_and_a_maintenance_key_after_a_rotation() {
    let rig = unpacked("locked", 4);
    fs::write(rig.path("first"), "sésame").unwrap();
    assert_eq!(names(&rig, "--passfile first d1 d2"), ["default"]);
    rig.on_backings("key maintenance --passfile first --to upkeep").exits(1).says("reshape");
    rig.mount("--passfile first");
    let expected = rig.manifest();
    add(&rig, "ann");
    rig.regenfs("key rotate --passfile ann mnt").ok();
    rig.regenfs("key maintenance --passfile ann --to upkeep mnt").ok();
    rig.unmount();
    trees::empty(&rig.path("d1"));
    rig.on_backings("repair --maintenance-key upkeep").ok();
    rig.check_from(&rig.backings[..2], "--passfile first", &expected);
}

#[test]
fn a_leaked_passphrase_is_shut_out_while_the_pool_stays_mounted() {
    let (rig, expected) = Rig::locked(4, "");
    fs::write(rig.path("second"), "second").unwrap();
    rig.regenfs("key rotate --passfile first mnt").ok().says("regenfs passwd");
    rig.regenfs("passwd --passfile second --new-passfile second mnt").exits(5);
    let changed = rig.regenfs("passwd --passfile first --new-passfile second mnt").ok();
    rig.paste(&format!("{} --passfile second", crate::advice::commands(&changed.out)[0])).ok();
    assert_eq!(rig.status()["key_epoch"], 2);
    rig.unmount();
    rig.try_mount("--passfile first").exits(5);
    rig.check_from(&rig.backings[2..], "--passfile second", &expected);
}

#[test]
fn blanks_that_make_a_passphrase_wrong_are_named() {
    let (rig, _) = Rig::locked(3, "");
    let cases = [
        ("first \n", "ends with blanks"),
        ("\nfirst\n", "begins with a blank line"),
        ("first\nnote", "more than one line"),
    ];
    for command in ["key rotate --passfile odd mnt", "mount --passfile odd d1 d2 d3 mnt"] {
        for (text, cause) in cases {
            fs::write(rig.path("odd"), text).unwrap();
            rig.regenfs(command).exits(5).says("wrong passphrase").says(cause);
        }
        if command.starts_with("key") {
            rig.unmount();
        }
    }
    rig.on_backings("passwd --passfile first --new-passfile odd")
        .ok()
        .says("warning: the new passphrase has more than one line");
}
