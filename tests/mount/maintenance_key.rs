//! Keeping a pool alive without being able to read it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::rig::*;
use crate::trees::{self, Manifest};

fn with_a_key(count: usize, flags: &str) -> (Rig, Manifest) {
    let (rig, expected) = Rig::locked(count, flags);
    rig.regenfs("key maintenance --passfile first --to upkeep mnt").ok();
    assert_eq!(rig.path("upkeep").metadata().unwrap().mode() & 0o777, 0o600);
    (rig, expected)
}

#[test]
fn after_it_has_rebuilt_every_backing_in_turn_any_k_open_the_pool() {
    let (rig, _) = with_a_key(5, "--code aont-mbr --width 4");
    trees::write_synced(&rig.mnt.join("logged"), b"in the log alone").unwrap();
    let expected = rig.manifest();
    rig.kill();
    for name in &rig.backings {
        trees::empty(&rig.path(name));
        rig.on_backings("status --maintenance-key upkeep").exits(3);
        rig.on_backings("repair --maintenance-key upkeep").ok();
    }
    let before = rig.fingerprint();
    assert_eq!(rig.on_backings("status --json --maintenance-key upkeep").ok().json()["can_lose"], 2);
    assert_eq!(rig.fingerprint(), before);
    subsets(&rig.backings, 3).iter().for_each(|some| rig.check_from(some, "--passfile first", &expected));
    let scrubbed = rig.on_backings("status --json --passfile first").ok().json()["last_scrub"].clone();
    rig.mount("--passfile first");
    rig.wait_status("the check of what was rebuilt", |status| {
        status["last_scrub"] != scrubbed && status["state"] == "healthy"
    });
}

#[test]
fn on_a_machine_with_other_paths_an_empty_directory_takes_the_place_of_the_missing_backing() {
    let (rig, expected) = with_a_key(4, "");
    rig.unmount();
    rig.sh("mv d1 a; mv d2 b; mv d3 c; rm -r d4; mkdir new");
    let before = rig.fingerprint_of("new");
    rig.regenfs("repair --maintenance-key upkeep a b new").exits(3);
    assert_eq!(rig.fingerprint_of("new"), before);
    rig.regenfs("repair --maintenance-key upkeep a b c new").ok();
    rig.check_from(&["a".into(), "new".into()], "--passfile first", &expected);
}

#[test]
fn it_mends_rot_and_reports_what_is_lost() {
    let (rig, expected) = with_a_key(6, "");
    rig.unmount();
    let largest =
        |name: &str| trees::shards(&rig.path(name)).into_iter().max_by_key(|shard| trees::size_of(shard)).unwrap();
    ["d2", "d5"].iter().for_each(|name| trees::flip(&largest(name), 0.5));
    fs::write(rig.path("d3/label0"), "rot").unwrap();
    let report = rig.on_backings("scrub --json --maintenance-key upkeep").ok().json();
    assert!(rig.names(&report["corrupt_backings"]) == ["d2", "d3", "d5"] && report["repaired"] == 2, "{report}");
    rig.check_from(&["d2".into(), "d3".into(), "d5".into()], "--passfile first", &expected);
    ["d1", "d2", "d3", "d4"].iter().for_each(|name| fs::remove_file(largest(name)).unwrap());
    assert_eq!(rig.on_backings("scrub --json --maintenance-key upkeep").exits(4).json()["data_lost"], true);
}

#[test]
fn it_opens_nothing_and_a_wrong_or_outdated_one_is_refused() {
    let (rig, _) = with_a_key(3, "");
    rig.unmount();
    rig.try_mount("--passfile upkeep").exits(5);
    rig.on_backings("export --to out --maintenance-key upkeep").exits(2);
    rig.on_backings("repair --salvage --maintenance-key upkeep").exits(2);
    rig.sh("tr a-z A-Z < upkeep | sed 's/$/\\r/' | iconv -t UTF-16 > saved; sed 's/....$/0000/' upkeep > damaged");
    rig.on_backings("status --maintenance-key saved").ok();
    let before = rig.fingerprint();
    for (file, text) in [("damaged", "does not fit"), ("first", "holds none"), ("nowhere", "No such file")] {
        rig.on_backings(&format!("repair --maintenance-key {file}")).exits(5).says(text);
    }
    assert_eq!(rig.fingerprint(), before);
    rig.mount("--passfile first");
    rig.regenfs("key rotate --passfile first mnt").ok();
    rig.unmount();
    rig.on_backings("scrub --maintenance-key upkeep").exits(5).says("has been replaced");
    rig.on_backings("key maintenance --passfile first --to upkeep").ok();
    rig.on_backings("scrub --maintenance-key upkeep").ok();
    Rig::new(3, "").on_backings("key maintenance --to upkeep").exits(1).says("no passphrase");
}

#[test]
fn its_file_is_replaced_only_by_the_key_of_the_same_pool() {
    let ((rig, _), (other, _)) = (with_a_key(3, ""), Rig::locked(3, ""));
    rig.regenfs("key maintenance --passfile first --to upkeep mnt").ok();
    std::fs::copy(rig.path("upkeep"), other.path("upkeep")).unwrap();
    other.regenfs("key maintenance --passfile first --to upkeep mnt").exits(1).says("another pool");
    assert_eq!(std::fs::read(other.path("upkeep")).unwrap(), std::fs::read(rig.path("upkeep")).unwrap());
}
