//! Checks `docs/format.md` with a reader of undamaged pools that follows that page and shares no code with regenfs.

mod backings;
mod codes;
mod crypto;
mod field;
mod files;
mod log;
mod pool;
mod records;
mod segment;

use backings::Backings;
use pool::Pool;
use records::Purpose;
use std::{collections::BTreeSet, fs, process::Command};
use tempfile::TempDir;

const POOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pools/format-2");
const PASSPHRASE: &str = "sésame";

fn unpack(name: &str) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let archive = format!("{POOLS}/{name}.tar.gz");
    let status = Command::new("tar").args(["--no-same-owner", "-xzf", &archive, "-C"]).arg(directory.path()).status();
    assert!(status.unwrap().success());
    directory
}

fn text(name: &str) -> String {
    fs::read_to_string(format!("{POOLS}/{name}")).unwrap().trim().to_owned()
}

fn manifest() -> BTreeSet<String> {
    fs::read(format!("{POOLS}/manifest"))
        .unwrap()
        .trim_ascii_end()
        .split(|&byte| byte == b'\n')
        .map(files::escape)
        .collect()
}

/// Reads a pool, whose live files must be the manifest's.
fn check(name: &str, passphrase: &str) -> Pool {
    println!("reading {name}");
    let directory = unpack(name);
    let pool = Pool::read(Backings::open(directory.path(), passphrase).unwrap());
    assert_eq!(files::describe(&pool, &pool.files, 1, "."), manifest());
    pool
}

fn check_codes(names: &[&str]) {
    for name in names {
        let pool = check(name, "");
        assert!(pool.segments.iter().any(|segment| segment.purpose == Purpose::Data));
        assert!(pool.segments.iter().all(|segment| segment.digests.len() == segment.params.n.into()));
    }
}

#[test]
fn msr_pools_hold_the_manifests_files() {
    check_codes(&["msr", "shortened-msr", "secret-msr"]);
}

#[test]
fn mbr_pools_hold_the_manifests_files() {
    check_codes(&["mirror", "mbr", "secret-mbr", "weak-mbr", "aont-mbr"]);
}

#[test]
fn mbcr_pools_hold_the_manifests_files() {
    check_codes(&["mbcr", "secret-mbcr"]);
}

#[test]
fn clay_pools_hold_the_manifests_files() {
    check_codes(&["clay", "wide"]);
}

#[test]
fn data_is_packed_unless_compression_is_off() {
    assert!(check("msr", "").segments.iter().any(|segment| segment.is_packed));
    assert!(check("uncompressed", "").segments.iter().all(|segment| !segment.is_packed));
}

#[test]
fn a_locked_pool_opens_with_its_passphrase_alone() {
    check("locked", PASSPHRASE);
    assert!(Backings::open(unpack("locked").path(), "sesame").is_none());
}

#[test]
fn a_passphrase_and_a_recovery_key_give_the_key_that_the_maintenance_key_derives_from() {
    for passphrase in [PASSPHRASE, &text("recovery-key").replace('-', "")] {
        let backings = check("keys", passphrase).backings;
        let [pool, key] = [backings.chain.0, crypto::maintenance_key(backings.master())].map(hex::encode);
        assert_eq!(text("maintenance-key"), format!("regenfs-maintenance-key {pool} {} {key}", backings.chain.1.len()));
    }
}

#[test]
fn a_pool_in_rotation_is_read_under_both_keys() {
    let data = check("rotating", PASSPHRASE).segments.into_iter().filter(|segment| segment.purpose == Purpose::Data);
    let epochs: BTreeSet<_> = data.map(|segment| segment.epoch).collect();
    assert_eq!(epochs, BTreeSet::from([0, 1]));
}

#[test]
fn a_snapshot_keeps_a_file_that_was_removed_later() {
    let pool = check("snapshots", "");
    let lines = |name: &str| files::describe(&pool, &pool.snapshots[name.as_bytes()], 1, ".");
    assert!(lines("first").contains(&files::sum_line(b"only in a snapshot\n", "./nested/gone")));
    assert_eq!(lines("second"), manifest());
    let frames = pool.segments.iter().filter_map(|segment| segment.frames.as_ref());
    assert!(frames.into_iter().any(|frames| frames.stored.contains(&((frames.frame - 1) as u16))), "no frame is raw");
}

#[test]
fn the_ledger_has_the_holds_and_the_history() {
    let pool = check("history", "");
    assert_eq!(pool.held, [b"kept"]);
    assert!(pool.history.iter().any(|note| note.kind == "command" && note.message == "1 snapshot held: kept"));
}

#[test]
fn the_log_holds_what_was_never_committed() {
    assert!(check("logged", "").log_records > 0);
}

#[test]
fn a_converted_pool_keeps_its_data_in_segments_of_format_1() {
    let segments = check("converted", "").segments;
    assert!(segments.iter().any(|segment| !segment.id.0));
    assert!(segments.iter().all(|segment| segment.purpose != Purpose::Data));
}

#[test]
fn a_converted_pool_keeps_its_passphrase_and_a_snapshot_holds_data_of_format_1() {
    let pool = check("converted-locked", PASSPHRASE);
    assert_eq!(files::describe(&pool, &pool.snapshots[&b"before"[..]], 1, "."), manifest());
    assert!(Backings::open(unpack("converted-locked").path(), "sesame").is_none());
}

#[test]
fn a_spare_and_a_schedule_change_nothing_for_a_reader() {
    assert_eq!(check("spare", "").backings.members.values().filter(|(_, label)| label.share.is_none()).count(), 1);
}
