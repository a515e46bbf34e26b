//! The pools of `tests/pools/`, as a release wrote them: each reads unchanged, converts, and is repaired.

use std::fs;

use crate::rig::*;
use crate::trees;

const POOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pools");

fn verify(rig: &Rig, format: u64, flags: &str, backings: &[String]) {
    rig.regenfs(&format!("mount {flags} {} mnt", backings.join(" "))).ok();
    rig.adopt();
    rig.sh(&format!("bash '{POOLS}/describe.sh' mnt | diff -a '{POOLS}/format-{format}/manifest' -"));
    let attribute = |path: &str, name: &str| {
        let mut value = [0; 64];
        let len = rustix::fs::getxattr(rig.mnt.join(path), name, &mut value).unwrap();
        value[..len].to_vec()
    };
    assert_eq!(attribute("large", "user.colour"), b"green");
    assert_eq!(attribute("sparse", "system.posix_acl_access").len(), 4 + 5 * 8);
    rig.unmount();
}

fn unpacked_from(format: u64, name: &str, backings: usize) -> Rig {
    let rig = Rig::bare(backings);
    rig.sh(&format!("tar --no-same-owner -xzf '{POOLS}/format-{format}/{name}.tar.gz'"));
    fs::write(rig.path("passphrase"), "sésame").unwrap();
    rig
}

/// From format 1.
pub fn unpacked(name: &str, backings: usize) -> Rig {
    unpacked_from(1, name, backings)
}

fn opens_whole(written: u64, name: &str, backings: usize, can_lose: usize) {
    let rig = unpacked_from(written, name, backings);
    let key =
        if ["locked", "keys", "rotating", "converted-locked"].contains(&name) { "--passfile passphrase" } else { "" };
    let read_only = format!("{key} --read-only");
    let (before, format) =
        (rig.fingerprint(), || rig.on_backings(&format!("status --json {key}")).json()["format"].clone());
    verify(&rig, written, &read_only, &rig.backings);
    verify(&rig, written, &read_only, &rig.backings[can_lose..]);
    rig.on_backings(&format!("check {key}")).ok();
    assert!(format() == written && rig.fingerprint() == before);
    verify(&rig, written, key, &rig.backings);
    assert_eq!(format(), 2);
    if written == 1 {
        assert_eq!(rig.on_backings(&format!("status --json {key}")).json()["compression"], "off");
    }

    assert_eq!(rig.on_backings(&format!("scrub --json {key}")).ok().json()["repaired"], 0);
    trees::empty(&rig.path("d1"));
    rig.on_backings(&format!("repair {key}")).ok();
    verify(&rig, written, &read_only, &rig.backings[..backings - can_lose]);
    verify(&rig, written, key, &rig.backings);
}

macro_rules! each_pool {
    ($($test:ident: $format:literal, $name:literal, $backings:literal, $can_lose:literal;)*) => {$(
        #[test]
        fn $test() {
            opens_whole($format, $name, $backings, $can_lose);
        }
    )*};
}

each_pool! {
    format_1_msr_opens_whole: 1, "msr", 6, 3;
    format_1_shortened_msr_opens_whole: 1, "shortened-msr", 5, 3;
    format_1_secret_msr_opens_whole: 1, "secret-msr", 6, 3;
    format_1_mbr_opens_whole: 1, "mbr", 4, 2;
    format_1_secret_mbr_opens_whole: 1, "secret-mbr", 5, 2;
    format_1_weak_mbr_opens_whole: 1, "weak-mbr", 5, 2;
    format_1_mbcr_opens_whole: 1, "mbcr", 5, 2;
    format_1_secret_mbcr_opens_whole: 1, "secret-mbcr", 5, 2;
    format_1_clay_opens_whole: 1, "clay", 6, 2;
    format_1_wider_than_its_stripes_opens_whole: 1, "wide", 6, 2;
    format_1_with_a_passphrase_opens_whole: 1, "locked", 4, 2;
    format_1_with_a_log_to_replay_opens_whole: 1, "logged", 4, 2;
    format_2_msr_opens_whole: 2, "msr", 6, 3;
    format_2_shortened_msr_opens_whole: 2, "shortened-msr", 5, 3;
    format_2_secret_msr_opens_whole: 2, "secret-msr", 6, 3;
    format_2_mbr_opens_whole: 2, "mbr", 4, 2;
    format_2_secret_mbr_opens_whole: 2, "secret-mbr", 5, 2;
    format_2_weak_mbr_opens_whole: 2, "weak-mbr", 5, 2;
    format_2_mbcr_opens_whole: 2, "mbcr", 5, 2;
    format_2_secret_mbcr_opens_whole: 2, "secret-mbcr", 5, 2;
    format_2_clay_opens_whole: 2, "clay", 6, 2;
    format_2_wider_than_its_stripes_opens_whole: 2, "wide", 6, 2;
    format_2_with_a_passphrase_opens_whole: 2, "locked", 4, 2;
    format_2_with_a_log_to_replay_opens_whole: 2, "logged", 4, 2;
    format_2_aont_mbr_opens_whole: 2, "aont-mbr", 5, 2;
    format_2_mirror_opens_whole: 2, "mirror", 2, 1;
    format_2_without_compression_opens_whole: 2, "uncompressed", 4, 2;
    format_2_with_snapshots_opens_whole: 2, "snapshots", 4, 2;
    format_2_with_several_keys_opens_whole: 2, "keys", 4, 2;
    format_2_with_a_rotation_half_done_opens_whole: 2, "rotating", 4, 2;
    format_2_with_segments_of_format_1_opens_whole: 2, "converted", 4, 2;
    format_2_with_the_passphrase_of_format_1_opens_whole: 2, "converted-locked", 4, 2;
    format_2_with_a_spare_and_a_schedule_opens_whole: 2, "spare", 5, 2;
    format_2_with_a_history_and_a_hold_opens_whole: 2, "history", 4, 2;
}

#[test]
fn format_2_keeps_its_snapshots_its_recovery_key_and_its_maintenance_key() {
    let rig = unpacked_from(2, "snapshots", 4);
    rig.mount("");
    assert_eq!(fs::read(rig.mnt.join(".snapshots/first/nested/gone")).unwrap(), b"only in a snapshot\n");
    rig.sh(&format!("bash '{POOLS}/describe.sh' mnt/.snapshots/second | diff -a '{POOLS}/format-2/manifest' -"));
    let rig = unpacked_from(2, "keys", 4);
    trees::empty(&rig.path("d1"));
    rig.sh(&format!("cp '{POOLS}'/format-2/*-key ."));
    rig.on_backings("repair --maintenance-key maintenance-key").ok();
    verify(&rig, 2, "--read-only --passfile recovery-key", &rig.backings[..2]);
}

#[test]
fn format_2_keeps_its_history_and_its_holds() {
    let rig = unpacked_from(2, "history", 4);
    rig.mount("");
    rig.regenfs("history mnt").ok().says("1 snapshot held: kept");
    rig.regenfs("snapshot delete mnt kept").exits(1).says("is held");
    assert!(rig.mnt.join(".snapshots/kept/large").exists());
}
