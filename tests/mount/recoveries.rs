//! No recovery makes things worse: what could be read before, in the live tree or in a snapshot, can be read afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;

use crate::advice::commands;
use crate::released;
use crate::rig::Rig;
use crate::salvage::{destroy, metadata, segments};
use crate::trees::{self, MIB};

/// The contents of each file that a mount can read, those of snapshots too.
fn readable(rig: &Rig, flags: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    rig.mount(&format!("--read-only {flags}"));
    let snapshots = Some(rig.mnt.join(".snapshots")).filter(|top| top.exists());
    let files = [rig.mnt.clone()].into_iter().chain(snapshots).flat_map(|top| trees::files(&top));
    let small = files.filter(|path| trees::size_of(path) < 20 * MIB as u64);
    let found = small
        .filter_map(|path| Some((path.strip_prefix(&rig.mnt).unwrap().to_owned(), fs::read(path).ok()?)))
        .collect();
    rig.unmount();
    found
}

fn text(seed: u64, len: usize) -> Vec<u8> {
    trees::random(len, seed).into_iter().map(|byte| b"acgt"[usize::from(byte % 4)]).collect()
}

fn since(now: Vec<PathBuf>, before: &[PathBuf]) -> Vec<PathBuf> {
    now.into_iter().filter(|segment| !before.contains(segment)).collect()
}

fn lose_the_head(rig: &Rig) {
    let all = metadata(rig);
    for head in &all[all.len() - 2..] {
        rig.backings.iter().for_each(|name| _ = fs::remove_file(rig.path(name).join(head)));
    }
}

/// Only a snapshot has the file `gone`. The last backing has missed its rewriting, and so holds shards that were replaced.
fn rewritten_with_one_away(rig: Rig) -> Rig {
    let last = rig.backings.last().unwrap();
    rig.mount("");
    fs::write(rig.mnt.join("gone"), text(1, MIB)).unwrap();
    rig.regenfs("snapshot create mnt s").ok();
    fs::write(rig.mnt.join("live"), text(2, MIB)).unwrap();
    rig.sh("rm mnt/gone; sync mnt");
    rig.remount("");
    rig.unplug(last);
    rig.wait_backing(last, "missing");
    rig.regenfs("compress --existing mnt zstd").ok();
    rig.unmount();
    rig.plug(last);
    rig
}

/// Tries each of `recoveries` on the pool as it is now.
fn none_loses_a_file(rig: &Rig, expected: &BTreeMap<PathBuf, Vec<u8>>, recoveries: &[&str]) {
    assert_eq!(expected[&PathBuf::from(".snapshots/s/gone")], text(1, MIB));
    rig.sh("mkdir saved; cp -a d? saved");
    for recovery in recoveries {
        rig.sh("rm -rf d? state; cp -a saved/d? .");
        match recovery.strip_prefix("mounted: ") {
            Some(commands) => {
                rig.mount("--rewind");
                rig.sh(&format!("regenfs() {{ \"$REGENFS\" \"$@\"; }}; {commands}; regenfs scrub mnt"));
                rig.unmount();
            }
            None => _ = rig.paste(&format!("{recovery} && regenfs scrub d?")).ok(),
        }
        let found = readable(rig, "");
        let harmed: Vec<_> = expected.keys().filter(|path| found.get(*path) != expected.get(*path)).collect();
        assert!(harmed.is_empty(), "{recovery}: {harmed:?}");
    }
    rig.sh("rm -rf d? state; mv saved/d? .; rmdir saved");
}

fn no_recovery_loses_a_file(rig: Rig) {
    let rig = rewritten_with_one_away(rig);
    let expected = readable(&rig, "");
    let on_a_sound_pool = [
        "regenfs repair d?",
        "rm -r d1/* && regenfs repair d?",
        "mounted: regenfs replace mnt d1 d9; rm -r d1; regenfs add mnt d1; regenfs remove mnt d9",
        "mounted: regenfs reshape --tolerate 1 mnt",
        "mounted: regenfs snapshot restore mnt s gone",
        "rm d?/root? && regenfs repair --salvage d? && regenfs repair --accept-salvage d?",
    ];
    none_loses_a_file(&rig, &expected, &on_a_sound_pool);
    lose_the_head(&rig);
    let without_a_head = [
        "regenfs repair --salvage d?",
        "regenfs repair --salvage d? && regenfs repair --accept-salvage d?",
        "mounted: regenfs repair mnt",
    ];
    none_loses_a_file(&rig, &expected, &without_a_head);
}

#[test]
fn no_recovery_loses_a_file_of_the_live_tree_or_of_a_snapshot() {
    no_recovery_loses_a_file(Rig::new(6, "--compress off"));
}

#[test]
fn no_recovery_loses_a_file_of_a_converted_pool() {
    no_recovery_loses_a_file(released::unpacked("msr", 6));
}

#[test]
fn salvage_takes_a_snapshot_s_bytes_from_where_they_can_be_read() {
    for rig in [Rig::new(6, "--compress off"), released::unpacked("msr", 6)] {
        let rig = rewritten_with_one_away(rig);
        let expected = readable(&rig, "");
        lose_the_head(&rig);
        none_loses_a_file(&rig, &expected, &["regenfs repair --salvage d?"]);
    }
}

#[test]
fn a_file_of_a_snapshot_that_has_lost_its_records_gets_an_unverified_copy() {
    let rig = Rig::new(3, "");
    rig.mount("");
    let before = segments(&rig);
    fs::write(rig.mnt.join("gone"), text(1, 50_000)).unwrap();
    rig.regenfs("snapshot create mnt s").ok();
    let its_tree = since(metadata(&rig), &before)[..2].to_vec();
    rig.sh("rm mnt/gone");
    rig.unmount();
    destroy(&rig, &its_tree);
    rig.on_backings("repair --salvage").says("1 unverified");
    rig.on_backings("repair --accept-salvage");
    rig.mount("");
    assert!(rig.sh("cat mnt/lost+found/unverified/*").out.as_bytes() == text(1, 50_000));
}

#[test]
fn salvage_after_a_rewind_never_gives_a_file_the_bytes_of_one_that_was_given_up() {
    let rig = Rig::new(3, "--compress off");
    let write = |name: &str, seed: u64, flags: &str| {
        rig.mount(flags);
        fs::write(rig.mnt.join(name), text(seed, 50_000)).unwrap();
    };
    write("first", 1, "");
    rig.unmount();
    let before = segments(&rig);
    write("given up", 2, "");
    // That puts both files into one segment, which the rewind needs for the first.
    rig.regenfs("compress --existing mnt zstd").ok();
    rig.unmount();
    destroy(&rig, &since(metadata(&rig), &before));
    let before = segments(&rig);
    write("later", 3, "--rewind");
    assert!(!rig.mnt.join("given up").exists());
    rig.unmount();
    destroy(&rig, &since(since(segments(&rig), &before), &metadata(&rig)));
    rig.sh("rm d?/root?");

    rig.on_backings("export --salvage --to out").exits(4);
    assert!(fs::read(rig.path("out/later")).unwrap() == [0; 50_000]);
    assert!(fs::read(rig.path("out/first")).unwrap() == text(1, 50_000));
    rig.on_backings("repair --salvage");
    let found = readable(&rig, "--incomplete");
    assert!(found.iter().all(|(path, bytes)| *bytes != text(2, 50_000) || path.starts_with("lost+found/unverified")));
}

/// Not mounted. The records that lead to the file `last` can be read only with more than four of the six backings.
fn with_its_newest_records_on_three() -> Rig {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.remount("");
    fs::write(rig.mnt.join("last"), "last").unwrap();
    rig.unmount();
    rig.on_backings("export --salvage --again --to out").exits(1).says("Leave out --again");
    // The newest records are only on drives that turn up later.
    let all = metadata(&rig);
    let newest: Vec<PathBuf> = all[all.len() - 4..]
        .iter()
        .flat_map(|segment| ["d1", "d2", "d3"].map(|name| rig.path(name).join(segment)))
        .collect();
    newest.iter().for_each(|shard| fs::remove_file(shard).unwrap());
    rig
}

#[test]
fn a_second_try_reads_the_drives_that_a_salvage_without_a_root_has_left_out() {
    let rig = with_its_newest_records_on_three();
    rig.sh("rm d[1-4]/root?");
    rig.regenfs("repair --salvage d1 d2 d3 d4").says("--accept-salvage");
    let before = rig.fingerprint();
    rig.on_backings("export --salvage --again --to out").exits(4);
    assert!(fs::read(rig.path("out/last")).unwrap() == b"last" && rig.fingerprint() == before);
}

#[test]
fn a_second_try_reads_a_drive_that_was_replaced_since_the_salvage() {
    let rig = with_its_newest_records_on_three();
    rig.regenfs("repair --salvage d1 d2 d3 d4").says("--accept-salvage");
    rig.mount("");
    rig.sh("echo new >mnt/new; $REGENFS repair mnt; $REGENFS replace mnt d4 d7");
    rig.unmount();
    rig.on_backings("export --salvage --again --to out d7").exits(4);
    assert!(fs::read(rig.path("out/last")).unwrap() == b"last" && !rig.path("out/new").exists());

    rig.sh("rm d?/root?");
    rig.regenfs("repair --salvage d1 d2 d3 d5 d6 d7").says("an earlier salvage has not been accepted");
}

#[test]
fn a_salvage_can_be_accepted_after_half_of_the_drives_have_died() {
    let rig = with_its_newest_records_on_three();
    rig.regenfs("repair --salvage d1 d2 d3 d4").says("--accept-salvage");
    rig.regenfs("mount d1 d2 d3 mnt").ok();
    rig.adopt();
    let expected = rig.manifest();
    let refusal = rig.regenfs("reshape --yes -k 2 --width 3 mnt").exits(1).says("takes writes again").err;
    rig.paste(commands(&refusal).last().unwrap()).ok();
    rig.unmount();
    rig.check_from(&rig.backings[..2], "", &expected);
}

#[test]
fn a_full_pool_can_be_salvaged_and_then_emptied() {
    if crate::tools::with_own_mounts() {
        let rig = Rig::on_tmpfs(&[24; 3], "");
        rig.mount("");
        rig.sh(
            "cd mnt; for i in {1..500}; do echo $i >m$i; done; while head -c 500K /dev/urandom >f$i; do i=$((i + 1)); done",
        );
        rig.unmount();
        rig.sh("rm d?/root?");
        rig.on_backings("repair --salvage").says("made anew");
        rig.mount("");
        rig.sh("cat mnt/m500 mnt/f500 >/dev/null; $REGENFS repair --accept-salvage mnt; rm mnt/f5*");
        crate::tools::wait_until("room", || fs::write(rig.mnt.join("new"), text(1, MIB)).is_ok());
    }
}

#[test]
fn a_salvage_in_place_deletes_nothing_until_it_is_accepted_and_can_be_tried_again_till_then() {
    let rig = with_its_newest_records_on_three();
    let shards = || rig.backings.iter().flat_map(|name| trees::shards(&rig.path(name))).collect::<BTreeSet<_>>();
    let (before, features) = (shards(), || fs::read(rig.path("d1/label0")).unwrap()[16]);
    rig.regenfs("repair --salvage d1 d2 d3 d4").says("--accept-salvage");

    rig.mount("");
    assert!(!rig.mnt.join("last").exists());
    rig.sh("rm mnt/large; head -c 1M /dev/urandom >mnt/new");
    rig.remount("");
    rig.regenfs("scrub mnt").ok();
    for command in ["key rotate mnt", "reshape --tolerate 1 mnt", "compress --existing mnt off"] {
        rig.regenfs(command).exits(1).says("--accept-salvage");
    }
    let status = rig.status();
    assert!(status["salvage_unaccepted"] == true && shards().is_superset(&before) && features() == 1);
    rig.unmount();
    rig.on_backings("export --salvage --again --to out").exits(4);
    assert!(
        fs::read(rig.path("out/last")).unwrap() == b"last"
            && rig.path("out/large").exists()
            && !rig.path("out/new").exists()
    );

    rig.mount("");
    let stored = rig.stored();
    rig.paste(&commands(status["summary"].as_str().unwrap())[0]).ok().says("nothing to do");
    crate::tools::wait_until("the space", || rig.stored() + 5 * MIB as u64 <= stored && features() == 0);
}
