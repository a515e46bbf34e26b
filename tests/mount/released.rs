//! The pools of `tests/pools/`, as a release wrote them: each reads unchanged, converts, and is repaired.

use std::fs;

use crate::rig::*;
use crate::trees;

const POOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pools");

fn verify(rig: &Rig, flags: &str, backings: &[String]) {
    rig.regenfs(&format!("mount {flags} {} mnt", backings.join(" "))).ok();
    rig.adopt();
    rig.sh(&format!("bash '{POOLS}/describe.sh' mnt | diff -a '{POOLS}/format-1/manifest' -"));
    let attribute = |path: &str, name: &str| {
        let mut value = [0; 64];
        let len = rustix::fs::getxattr(rig.mnt.join(path), name, &mut value).unwrap();
        value[..len].to_vec()
    };
    assert_eq!(attribute("large", "user.colour"), b"green");
    assert_eq!(attribute("sparse", "system.posix_acl_access").len(), 4 + 5 * 8);
    rig.unmount();
}

pub fn unpacked(name: &str, backings: usize) -> Rig {
    let rig = Rig::bare(backings);
    rig.sh(&format!("tar --no-same-owner -xzf '{POOLS}/format-1/{name}.tar.gz'"));
    rig
}

fn opens_whole(name: &str, backings: usize, can_lose: usize) {
    let rig = unpacked(name, backings);
    fs::write(rig.path("passphrase"), "sésame").unwrap();
    let key = if name == "locked" { "--passfile passphrase" } else { "" };
    let read_only = format!("{key} --read-only");
    let (before, format) =
        (rig.fingerprint(), || rig.on_backings(&format!("status --json {key}")).ok().json()["format"].clone());
    verify(&rig, &read_only, &rig.backings);
    verify(&rig, &read_only, &rig.backings[can_lose..]);
    assert!(format() == 1 && rig.fingerprint() == before);
    verify(&rig, key, &rig.backings);
    assert_eq!(format(), 2);

    assert_eq!(rig.on_backings(&format!("scrub --json {key}")).ok().json()["repaired"], 0);
    trees::empty(&rig.path("d1"));
    rig.on_backings(&format!("repair {key}")).ok();
    verify(&rig, &read_only, &rig.backings[..backings - can_lose]);
    verify(&rig, key, &rig.backings);
}

macro_rules! each_pool {
    ($($test:ident: $name:literal, $backings:literal, $can_lose:literal;)*) => {$(
        #[test]
        fn $test() {
            opens_whole($name, $backings, $can_lose);
        }
    )*};
}

each_pool! {
    format_1_msr_opens_whole: "msr", 6, 3;
    format_1_shortened_msr_opens_whole: "shortened-msr", 5, 3;
    format_1_secret_msr_opens_whole: "secret-msr", 6, 3;
    format_1_mbr_opens_whole: "mbr", 4, 2;
    format_1_secret_mbr_opens_whole: "secret-mbr", 5, 2;
    format_1_weak_mbr_opens_whole: "weak-mbr", 5, 2;
    format_1_mbcr_opens_whole: "mbcr", 5, 2;
    format_1_secret_mbcr_opens_whole: "secret-mbcr", 5, 2;
    format_1_clay_opens_whole: "clay", 6, 2;
    format_1_wider_than_its_stripes_opens_whole: "wide", 6, 2;
    format_1_with_a_passphrase_opens_whole: "locked", 4, 2;
    format_1_with_a_log_to_replay_opens_whole: "logged", 4, 2;
}
