//! `--compress`, `compress` and `--cache-dir` on the command line.

use crate::rig::{Rig, number};
use crate::trees;

#[test]
fn new_pools_compress_unless_they_were_chosen_for_secrecy() {
    for (flags, expected) in [
        ("", "zstd"),
        ("--compress zstd:7", "zstd:7"),
        ("--compress off", "off"),
        ("--secrecy 1", "off"),
        ("--code weak-mbr", "off"),
        ("--code aont-mbr", "off"),
    ] {
        assert_eq!(Rig::new(4, flags).on_backings("status --json").json()["compression"], expected, "{flags}");
    }
    Rig::bare(4).on_backings("init --no-passphrase --secrecy 1 --compress zstd").ok().says("says something");
    ["lz4", "zstd:0", "zstd:20"]
        .iter()
        .for_each(|name| _ = Rig::bare(4).on_backings(&format!("init --compress {name}")).exits(2).says("zstd:19"));
}

#[test]
fn what_is_stored_is_rewritten_on_request_and_unpacked_for_secrecy() {
    let rig = Rig::new(4, "--compress off");
    rig.mount("");
    // With four short segments, an idle moment would merge and so compress them.
    rig.sh("seq 500000 > mnt/numbers");
    let ratio_in = |status: serde_json::Value| number(&status["bytes_logical"]) / number(&status["bytes_used"]);
    let (expected, ratio) = (rig.manifest(), || ratio_in(rig.status()));
    rig.regenfs("compress mnt zstd").ok();
    assert_eq!(ratio(), 1.0);
    rig.regenfs("compress --existing mnt zstd").ok();
    rig.regenfs("status mnt").says("Compression (zstd) saves");
    rig.remount("");
    assert!(ratio() > 4.0 && rig.stored() < 1_800_000 && rig.manifest() == expected);
    rig.regenfs("reshape --yes --code mbr --secrecy 1 mnt").ok().says("Compression is turned off");
    rig.remount("");
    assert!(ratio() == 1.0 && rig.status()["compression"] == "off" && rig.manifest() == expected);
}

#[test]
fn a_cache_that_is_full_or_gone_costs_only_speed_and_one_in_the_wrong_place_is_refused() {
    if !crate::tools::with_own_mounts() {
        return;
    }
    let (rig, expected) = Rig::filled("", 8 * trees::MIB);
    rig.unmount();
    rig.try_mount("--cache-dir mnt/cache").exits(2).says("inside the mountpoint");
    rig.try_mount("--cache-dir d1/cache").exits(2).says("inside the backing");
    rig.try_mount("--cache-dir-size 1G").exits(2);
    crate::tools::mount_tmpfs(&rig.path("small"), 3);
    for flags in ["--cache-dir small", "-o cache_dir=small,cache_dir_size=1G", "--cache-dir /dev/null/cache"] {
        rig.mount(flags);
        assert_eq!(rig.manifest(), expected);
        rig.unmount();
    }
    assert!(trees::bytes_in(&rig.path("small")) > 0);
    // Metadata takes the place of data, and keeps it.
    rig.sh("head -c 3M /dev/zero >small/filler || true");
    rig.mount("--cache-dir small");
    rig.sh("touch mnt/new");
    rig.remount("--cache-dir small");
    rig.manifest();
    rig.sh("find small -name '*.meta' -size +0").says(".meta");
}
