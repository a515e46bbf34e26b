//! Rot and tampering: right bytes or an error.

use std::fs;
use std::path::{Path, PathBuf};

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

const VICTIMS: [&str; 3] = ["d1", "d4", "d5"];

fn survives(harm: impl Fn(&[PathBuf])) {
    let (rig, expected) = Rig::filled("", 6 * MIB);
    rig.unmount();
    harm(&VICTIMS.iter().flat_map(|name| trees::files(&rig.path(name))).collect::<Vec<_>>());
    rig.mount("");
    assert_eq!(rig.manifest(), expected);
    let is_named = |status: &serde_json::Value, name: &str| rig.backing(status, name)["corrupt_found"] != 0;
    let status = rig.wait_status("the victims to be named", |status| VICTIMS.iter().all(|name| is_named(status, name)));
    assert!(!["d2", "d3", "d6"].iter().any(|name| is_named(&status, name)));
    assert_eq!(rig.names(&rig.regenfs("scrub --json mnt").ok().json()["corrupt_backings"]), VICTIMS);
    let again = rig.regenfs("scrub --json mnt").ok().json();
    assert_eq!((&again["repaired"], rig.names(&again["corrupt_backings"]).len()), (&0.into(), 0));
    rig.unmount();
    rig.check_without(&["d2", "d3", "d6"], &expected);
}

fn swap(a: &Path, b: &Path) {
    rustix::fs::renameat_with(rustix::fs::CWD, a, rustix::fs::CWD, b, rustix::fs::RenameFlags::EXCHANGE).unwrap();
}

#[test]
fn flipped_bytes_in_every_file_of_three_backings_are_corrected() {
    survives(|files| files.iter().for_each(|file| trees::flip(file, 0.02)));
}

#[test]
fn flipped_bytes_in_the_shards_alone_are_found_by_reading() {
    survives(|files| {
        files.iter().filter(|file| file.file_name().unwrap().len() == 32).for_each(|file| trees::flip(file, 0.4))
    });
}

#[test]
fn truncated_files_are_corrected() {
    survives(|files| {
        files.iter().for_each(|file| {
            fs::File::options().write(true).open(file).unwrap().set_len(trees::size_of(file) / 2).unwrap()
        })
    });
}

#[test]
fn zeroed_files_are_corrected() {
    survives(|files| files.iter().for_each(|file| fs::write(file, vec![0; trees::size_of(file) as usize]).unwrap()));
}

#[test]
fn deleted_files_are_corrected() {
    survives(|files| files.iter().for_each(|file| fs::remove_file(file).unwrap()));
}

#[test]
fn files_swapped_within_backings_are_corrected() {
    survives(|files| files.windows(2).for_each(|pair| swap(&pair[0], &pair[1])));
}

#[test]
fn labels_roots_and_shards_swapped_between_backings_are_corrected() {
    for swapped in ["label", "root", "shards"] {
        survives(|files| {
            let mut kept: Vec<&PathBuf> =
                files.iter().filter(|file| file.to_str().unwrap().contains(&format!("/{swapped}"))).collect();
            kept.sort_by_key(|file| file.file_name());
            kept.chunks(3).for_each(|trio| trio.windows(2).for_each(|pair| swap(pair[0], pair[1])));
        });
    }
}

#[test]
fn a_backing_that_has_lost_its_labels_and_roots_still_gives_its_shards() {
    let (rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    rig.sh("rm d1/label? d1/root? && find d[234]/shards-* -type f -delete");
    rig.check_without(&["d2"], &expected);
    rig.on_backings("repair").ok();
    rig.check_without(&["d4", "d5", "d6"], &expected);
}

#[test]
fn a_half_deleted_backing_does_not_keep_the_others_from_mounting() {
    let rig = Rig::new(5, "--tolerate 3");
    let expected = rig.fill(MIB);
    rig.unmount();
    rig.sh("rm -r d3/label? d3/root? d3/shards-*/0");
    rig.check_without(&["d4", "d5"], &expected);
}

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn listing_a_file_whose_inode_is_out_of_reach_does_not_change_where_it_ends() {
    use std::io::Write;
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh("cd mnt; mkdir few many pad; (cd many; seq 20000 | xargs touch); (cd pad; seq 1000 | xargs touch)");
    fs::write(rig.mnt.join("few/log"), b"first").unwrap();
    rig.remount("--cache 1M");
    let mut log = fs::File::options().append(true).open(rig.mnt.join("few/log")).unwrap();
    // The inode leaves the daemon's cache, and its directory comes back into it.
    rig.sh("ls -l mnt/many >/dev/null; test ! -e mnt/few/absent");
    ["d1", "d2"].iter().for_each(|name| rig.unplug(name));
    rig.wait_backing("d2", "missing");
    assert_eq!(fs::read_dir(rig.mnt.join("few")).unwrap().next().unwrap().unwrap().file_name(), "log");
    ["d1", "d2"].iter().for_each(|name| rig.plug(name));
    rig.wait_state("healthy");
    log.write_all(b" second").unwrap();
    drop(log);
    rig.remount("");
    assert_eq!(fs::read_to_string(rig.mnt.join("few/log")).unwrap(), "first second");
}

#[test]
fn scattered_rot_on_all_six_backings_is_corrected() {
    let (rig, expected) = Rig::filled("", 6 * MIB);
    rig.unmount();
    for (i, name) in rig.backings.iter().enumerate() {
        trees::shards(&rig.path(name)).iter().for_each(|shard| trees::flip(shard, (i as f64 + 0.5) / 6.0 * 0.93));
    }
    rig.check_without(&[""], &expected);
    assert_eq!(rig.names(&rig.on_backings("scrub --json").ok().json()["corrupt_backings"]), rig.backings);
    rig.check_without(&["d1", "d2", "d3"], &expected);
}

/// Returns the pool, not mounted, with the shards of `doomed` ruined on four backings.
pub fn beyond_repair() -> (Rig, Vec<u8>) {
    let (rig, _) = Rig::filled("", MIB);
    rig.unmount();
    let (before, bytes) = (trees::shards(&rig.path("d1")), trees::random(1500 << 10, 9));
    rig.mount("");
    fs::write(rig.mnt.join("nested/doomed"), &bytes).unwrap();
    rig.unmount();
    let shard = trees::shards(&rig.path("d1"))
        .into_iter()
        .filter(|shard| !before.contains(shard))
        .max_by_key(|shard| trees::size_of(shard))
        .unwrap();
    for name in &rig.backings {
        let shard = rig.path(name).join(shard.strip_prefix(rig.path("d1")).unwrap());
        (0..3).for_each(|row| trees::flip(&shard, (f64::from(row) + 0.5) / 3.0));
    }
    (rig, bytes)
}

#[test]
fn damage_past_the_limit_is_an_error_for_its_file_alone() {
    use std::os::unix::fs::FileExt;
    let (rig, bytes) = beyond_repair();
    rig.mount("");
    let doomed = rig.mnt.join("nested/doomed");
    assert_eq!(fs::read(&doomed).unwrap_err().raw_os_error(), Some(libc::EIO));
    let (file, mut block) = (fs::File::open(&doomed).unwrap(), [0; 4096]);
    let readable = bytes.chunks(4096).enumerate().filter(|(i, expected)| {
        file.read_exact_at(&mut block, *i as u64 * 4096).map(|()| assert!(block == **expected)).is_ok()
    });
    assert!((300..375).contains(&readable.count()));
    drop(file);
    assert!(fs::read(rig.mnt.join("large")).unwrap() == trees::random(MIB, 1));
    assert_eq!(rig.regenfs("scrub --json mnt").exits(4).json()["lost_files"], serde_json::json!(["nested/doomed"]));
    rig.regenfs("status mnt").exits(4).says("cannot be read");

    fs::remove_file(doomed).unwrap();
    wait_until("the loss to be forgotten", || rig.regenfs("scrub mnt").code == 0);
}

#[test]
fn meddling_under_an_idle_mount_is_noticed_and_a_deleted_shard_comes_back() {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.wait_state("healthy");
    let shard = trees::shards(&rig.path("d3")).into_iter().max_by_key(|shard| trees::size_of(shard)).unwrap();
    let bytes = fs::read(&shard).unwrap();
    fs::remove_file(&shard).unwrap();
    // A single change can hide among the pool's own last writes.
    let meddle =
        || fs::write(shard.with_extension("junk"), b"").and_then(|()| fs::remove_file(shard.with_extension("junk")));
    wait_until("the shard to be rebuilt", || {
        meddle().and_then(|()| fs::read(&shard)).is_ok_and(|again| again == bytes)
    });
}

#[test]
fn hostile_files_cause_no_hang_and_no_write_outside() {
    let (rig, expected) = Rig::filled("", 9 * MIB);
    rig.unmount();
    rig.sh("mkdir outside && echo precious >outside/file && echo precious >outside/linked");
    let plant = |kind: usize, path: &Path| {
        fs::remove_file(path).ok();
        match kind % 5 {
            0 => std::os::unix::fs::symlink(rig.path("outside/file"), path).unwrap(),
            1 => rustix::fs::mkfifoat(rustix::fs::CWD, path, rustix::fs::Mode::RWXU).unwrap(),
            2 => fs::create_dir_all(path.join("within")).unwrap(),
            3 => fs::File::create(path).unwrap().set_len(1 << 40).unwrap(),
            _ => fs::hard_link(rig.path("outside/linked"), path).unwrap(),
        }
    };
    for (offset, name) in ["d1", "d2"].iter().enumerate() {
        let log = trees::shards(&rig.path(name))[0].ancestors().nth(3).unwrap().join("0/log");
        trees::files(&rig.path(name))
            .iter()
            .chain([&log])
            .enumerate()
            .for_each(|(i, file)| plant(i + 2 * offset, file));
    }
    let shelf = trees::shards(&rig.path("d3"))[0].parent().unwrap().to_owned();
    fs::remove_dir_all(&shelf).and_then(|()| std::os::unix::fs::symlink(rig.path("outside"), shelf)).unwrap();

    rig.mount("");
    assert_eq!(rig.manifest(), expected);
    rig.regenfs("scrub mnt").ok();
    trees::write_synced(&rig.mnt.join("new"), b"new").unwrap();
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&["d4", "d5", "d6"], &expected);
    assert_eq!(rig.sh("ls outside && cat outside/*").out, "file\nlinked\nprecious\nprecious\n");
}
