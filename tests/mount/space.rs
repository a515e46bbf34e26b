//! What data costs on the backings, and what happens when they are full.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

fn file_count(rig: &Rig) -> usize {
    rig.backings.iter().map(|name| trees::files(&rig.path(name)).len()).sum()
}

pub fn free(rig: &Rig) -> u64 {
    rustix::fs::statvfs(&rig.mnt).map(|usage| usage.f_bavail * usage.f_frsize).unwrap()
}

/// Writes until the pool is full, and returns how many MiB that took.
pub fn fill_up(rig: &Rig, name: &str) -> usize {
    let mut file = fs::File::create(rig.mnt.join(name)).unwrap();
    let (count, error) = (0..).find_map(|i| Some((i, file.write_all(&trees::random(MIB, i as u64)).err()?))).unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    count
}

#[test]
fn a_large_file_takes_at_most_2_06_times_its_size_and_deleting_gives_it_back() {
    let rig = Rig::new(6, "");
    rig.mount("");
    fs::write(rig.mnt.join("large"), trees::random(64 * MIB, 1)).unwrap();
    rig.remount("");
    let blocks: u64 = rig
        .backings
        .iter()
        .flat_map(|name| trees::paths(&rig.path(name)))
        .map(|path| path.metadata().map_or(0, |meta| meta.blocks()))
        .sum();
    assert!((2.0..=2.06).contains(&((blocks * 512) as f64 / (64 * MIB) as f64)), "{blocks} blocks");
    fs::remove_file(rig.mnt.join("large")).unwrap();
    wait_until("the backings to be near empty", || rig.stored() < 100_000);
}

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn twenty_thousand_small_files_make_hundreds_of_backing_files() {
    let rig = Rig::new(6, "");
    rig.mount("");
    (0..20_000).for_each(|i| fs::write(rig.mnt.join(i.to_string()), trees::random(1000, i)).unwrap());
    rig.remount("");
    assert!(file_count(&rig) < 600, "{}", file_count(&rig));
    assert!((0..20_000).step_by(37).all(|i| fs::read(rig.mnt.join(i.to_string())).unwrap() == trees::random(1000, i)));
    trees::empty(&rig.mnt);
    wait_until("the backings to be near empty", || rig.stored() < MIB as u64);
}

#[test]
fn a_file_overwritten_ten_times_at_random_settles_near_its_first_size() {
    let (rig, mut bytes, mut rng) = (Rig::new(6, ""), trees::random(16 * MIB, 1), SmallRng::seed_from_u64(1));
    rig.mount("");
    trees::write_synced(&rig.mnt.join("image"), &bytes).unwrap();
    let (first, file) = (rig.stored(), fs::File::options().write(true).open(rig.mnt.join("image")).unwrap());
    for i in 0..10 * bytes.len() / 4096 {
        let at = rng.random_range(0..bytes.len() / 4096) * 4096;
        bytes[at..][..4096].copy_from_slice(&trees::random(4096, i as u64));
        file.write_all_at(&bytes[at..][..4096], at as u64).unwrap();
    }
    file.sync_all().unwrap();
    drop(file);
    wait_until("the waste to be reclaimed", || rig.stored() < first * 13 / 10);
    rig.remount("");
    assert!(fs::read(rig.mnt.join("image")).unwrap() == bytes);
}

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn ten_thousand_small_fsyncs_settle_into_few_files() {
    let rig = Rig::new(6, "");
    rig.mount("");
    for i in 0..10_000 {
        trees::write_synced(&rig.mnt.join(i.to_string()), &trees::random(500, i)).unwrap();
        // Each forces a commit, with its tiny segments.
        if i % 200 == 0 {
            rig.regenfs("repair mnt").ok();
        }
    }
    wait_until("tiny segments to be merged", || file_count(&rig) < 250);
    println!("{} files", file_count(&rig));
}

#[test]
fn a_crash_s_leftovers_are_removed() {
    let (rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    let shelf = trees::shards(&rig.path("d1"))[0].parent().unwrap().to_owned();
    let names = [format!("{:012x}{}", 1, "5".repeat(20)), "new-00000000-0000000000000000".into(), "notes.txt".into()];
    names.iter().for_each(|name| fs::write(shelf.join(name), b"left").unwrap());
    rig.mount("");
    wait_until("the leftovers to go", || names.iter().map(|name| shelf.join(name).exists()).eq([false, false, true]));
    assert_eq!(rig.manifest(), expected);
}

#[test]
fn a_full_pool_gives_enospc_keeps_its_data_and_can_be_used_again() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[24; 6], "");
        rig.mount("");
        let (promised, written) = (free(&rig) as f64, fill_up(&rig, "first"));
        assert!((0.95..1.05).contains(&((written * MIB) as f64 / promised)), "{written} MiB of {promised}");
        rig.remount("");
        let bytes = fs::read(rig.mnt.join("first")).unwrap();
        assert!(
            bytes.len() >= written * MIB
                && (0..).zip(bytes.chunks(MIB)).all(|(i, chunk)| trees::random(MIB, i).starts_with(chunk))
        );
        fs::remove_file(rig.mnt.join("first")).unwrap();
        assert!(fill_up(&rig, "second") + 1 >= written);
        assert_eq!(rig.status()["state"], "healthy");
    }
}

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn a_pool_full_of_small_files_can_be_emptied() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[6; 4], "");
        rig.mount("");
        let count = (0..).take_while(|i| fs::write(rig.mnt.join(format!("{i:0100}")), [7; 100]).is_ok()).count();
        assert!(count > 10_000, "{count}");
        trees::empty(&rig.mnt);
        assert!(fill_up(&rig, "large") >= 7);
    }
}

#[test]
fn a_backing_that_another_program_fills_gives_enospc_and_deleting_still_works() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[24; 6], "");
        let mut expected = rig.fill(30 * MIB);
        // Once the mount has noticed the intruder, it has no room even for a name.
        trees::write_synced(&rig.mnt.join("nested/deeper/more"), b"").unwrap();
        fs::write(rig.path("d3/intruder"), vec![1; 24 * MIB]).unwrap_err();
        assert!(fill_up(&rig, "nested/deeper/more") < 24);
        rig.sh("rm mnt/large mnt/nested/deeper/more && sync mnt");
        trees::write_synced(&rig.mnt.join("again"), &trees::random(5 * MIB, 2)).unwrap();
        rig.wait_state("healthy");
        rig.remount("");
        expected.retain(|path, _| rig.mnt.join(path).is_file());
        assert!(expected.len() > 8 && expected.iter().all(|(path, line)| rig.manifest()[path] == *line));
    }
}

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn a_pool_that_was_filled_under_snapshots_can_delete_once_they_are_gone() {
    if !with_own_mounts() {
        return;
    }
    println!("seed 1");
    let rig = Rig::on_tmpfs(&[64; 6], "");
    rig.mount("");
    let mut small: Vec<_> = (0..20_000).map(|i| rig.mnt.join(i.to_string())).collect();
    (0..).zip(&small).for_each(|(i, path)| fs::write(path, trees::random(1500, i)).unwrap());
    rig.sh("$REGENFS snapshot create mnt a; head -c 100M /dev/urandom >mnt/large; $REGENFS snapshot create mnt b");
    fill_up(&rig, "rest");
    // There may be no room for it.
    rig.regenfs("snapshot create mnt c");
    small.shuffle(&mut SmallRng::seed_from_u64(1));
    let refusal = std::iter::from_fn(|| small.pop()).find_map(|path| fs::remove_file(path).err()).unwrap();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    rig.sh("$REGENFS snapshot delete mnt $(ls mnt/.snapshots)");
    small.drain(..1000).for_each(|path| fs::remove_file(path).unwrap());
    rig.sh("rm mnt/large && sync mnt && head -c 80M /dev/urandom >mnt/new");
    rig.remount("");
    assert!(small.iter().all(|path| trees::size_of(path) == 1500));
    rig.wait_state("healthy");
}

#[test]
fn a_change_that_cannot_be_committed_is_refused_or_else_shows_in_status() {
    if !with_own_mounts() {
        return;
    }
    let rig = Rig::on_tmpfs(&[24; 6], "");
    rig.fill(MIB);
    rig.remount("");
    let mut number = 0;
    // The mount must not have noticed the other program yet, so this may take several tries.
    wait_until("a change that is accepted, and finds no room", || {
        number += 1;
        rig.sh("rm -f d?/other");
        rig.wait_status("room", |status| {
            status["state"] == "healthy" && status["bytes_free"].as_u64() > Some(20 << 20)
        });
        rig.sh(&format!("head -c 3M /dev/urandom >mnt/new{number}; for d in d?; do fallocate -l $(df -B1 --output=avail $d | tail -1) $d/other || :; done"));
        fs::File::open(&rig.mnt).unwrap().sync_all().is_err()
    });
    assert!(rig.wait_state("read-only")["summary"].as_str().unwrap().contains("no room"));
    assert_eq!(fs::remove_file(rig.mnt.join("large")).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    rig.sh("rm d?/other");
    rig.wait_state("healthy");
    rig.remount("");
    assert_eq!(trees::size_of(&rig.mnt.join(format!("new{number}"))), 3 * MIB as u64);
}

#[test]
fn fallocate_counts_only_what_the_file_holds_in_its_range() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[24; 6], "");
        rig.mount("");
        let written = fill_up(&rig, "large");
        rig.paste(&format!("fallocate -o {}M -l 20M mnt/large", written + 1)).exits(1).says("No space");
        rig.paste(&format!("fallocate -o {}M -l 20M mnt/large", written - 5)).exits(1).says("No space");
        rig.sh("fallocate -l 20M mnt/large");
    }
}

/// `cp` looks for zeros in a file with holes, and so reads and writes it. That is its own choice.
#[test]
fn a_sparse_file_that_is_copied_as_the_manual_says_shares_its_data_and_keeps_its_holes() {
    assert!(include_str!("../../docs/semantics.md").contains("`cat SPARSE >COPY`"));
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh(
        "head -c 4M /dev/urandom | dd of=mnt/sparse bs=1M seek=9 iflag=fullblock; truncate -s 50M mnt/sparse; sync mnt",
    );
    // As `cat` does.
    let (mut source, mut copy) =
        (fs::File::open(rig.mnt.join("sparse")).unwrap(), fs::File::create(rig.mnt.join("copy")).unwrap());
    std::io::copy(&mut source, &mut copy).unwrap();
    drop((source, copy));
    rig.remount("");
    rig.sh("cmp mnt/sparse mnt/copy");
    assert_eq!(rig.mnt.join("copy").metadata().unwrap().blocks(), 4 * MIB as u64 / 512);
    assert!(number(&rig.status()["bytes_used"]) < 5.0 * MIB as f64);
}

#[test]
fn a_file_can_be_deleted_after_another_program_has_taken_nearly_all_of_the_reserve() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[24; 6], "");
        rig.mount("");
        (0..5000).for_each(|i| fs::write(rig.mnt.join(format!("{i:0100}")), trees::random(1500, i)).unwrap());
        rig.sync();
        fs::write(rig.mnt.join("big"), trees::random(8 * MIB, 1)).unwrap();
        rig.unmount();
        rig.sh("for d in d?; do fallocate -l $(($(df -B1 --output=avail $d | tail -1) - 160 * 1024)) $d/other; done");
        let stored = rig.stored();
        rig.mount("");
        rig.sh("rm mnt/big; sync mnt");
        wait_until("the space", || rig.stored() + 8 * MIB as u64 <= stored);
    }
}
