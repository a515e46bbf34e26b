//! Drives as they really fail: not mounted, old, mixed up, too few, flapping and read-only.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::mount::{MountFlags, UnmountFlags, mount_bind, mount_remount, unmount};

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

#[test]
fn an_unmounted_drive_s_mountpoint_is_never_written_and_a_blank_drive_there_is_rebuilt() {
    if !with_own_mounts() {
        return;
    }
    let rig = Rig::on_tmpfs(&[32; 6], "");
    rig.fill(3 * MIB);
    wait_until("the idle drive to unmount", || unmount(rig.path("d2"), UnmountFlags::empty()).is_ok());
    for remount in [false, true] {
        if remount {
            rig.remount("");
        }
        rig.wait_status("d2 to be seen bare", |status| rig.backing(status, "d2")["note"] == "not mounted");
        trees::write_synced(&rig.mnt.join(remount.to_string()), &trees::random(MIB, 1)).unwrap();
        rig.regenfs("repair mnt").exits(3);
        assert!(trees::paths(&rig.path("d2")).is_empty());
    }
    mount_tmpfs(&rig.path("d2"), 32);
    fs::create_dir(rig.path("d2/lost+found")).unwrap();
    rig.wait_state("healthy");
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&["d1", "d3", "d4"], &expected);
}

#[test]
fn an_idle_pool_holds_nothing_open_and_writes_nothing() {
    let (rig, expected) = Rig::filled("", 3 * MIB);
    rig.remount("");
    assert_eq!(rig.manifest(), expected);
    let holds_a_backing = || {
        let targets = fs::read_dir(format!("/proc/{}/fd", rig.pid()))
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|fd| fd.path().read_link().ok());
        targets.into_iter().any(|target| rig.backings.iter().any(|name| target.starts_with(rig.path(name))))
    };
    wait_until("all files to be closed", || !holds_a_backing());
    rig.regenfs("repair mnt").ok();
    let before = rig.fingerprint();
    // Each takes a round of the watcher and a comparison.
    (0..10).for_each(|_| _ = rig.regenfs("repair mnt").ok());
    assert_eq!(rig.fingerprint(), before);
}

#[test]
fn reading_leaves_no_access_times_on_shards() {
    if !with_own_mounts() {
        return;
    }

    let rig = Rig::on_tmpfs(&[32; 6], "");
    let expected = rig.fill(3 * MIB);
    rig.unmount();
    let shards: Vec<_> = rig.backings.iter().flat_map(|name| trees::shards(&rig.path(name))).collect();
    assert!(!shards.is_empty());
    let never = fs::FileTimes::new().set_accessed(std::time::UNIX_EPOCH);
    shards.iter().for_each(|shard| fs::File::open(shard).unwrap().set_times(never).unwrap());
    rig.mount("--read-only");
    assert_eq!(rig.manifest(), expected);
    for shard in shards {
        assert_eq!(fs::metadata(&shard).unwrap().accessed().unwrap(), std::time::UNIX_EPOCH, "{shard:?}");
    }
}

fn restore(rig: &Rig, names: &[&str]) {
    names.iter().for_each(|name| _ = rig.sh(&format!("rm -r {name} && cp -a {name}.old {name}")));
}

#[test]
fn old_copies_of_three_backings_get_only_what_they_missed() {
    let rig = Rig::filled_and_merged(20 * MIB);
    rig.unmount();
    rig.sh("for d in d1 d3 d5; do cp -a $d $d.old; done");
    rig.mount("");
    rig.sh("rm -r mnt/nested && head -c 1M /dev/urandom >mnt/new");
    let expected = rig.manifest();
    rig.unmount();
    restore(&rig, &["d1", "d3", "d5"]);
    rig.mount("");
    assert_eq!(rig.manifest(), expected);
    let rebuilt = number(&rig.wait_state("healthy")["repair"]["bytes_rebuilt"]);
    assert!((1e6..2e6).contains(&rebuilt), "{rebuilt}");
    rig.unmount();
    rig.check_without(&["d2", "d4", "d6"], &expected);
}

#[test]
fn a_commit_that_is_out_of_reach_is_refused_until_the_owner_rewinds() {
    let (rig, old) = Rig::filled("", MIB);
    rig.unmount();
    rig.sh("for d in d1 d2 d3 d4; do cp -a $d $d.old; done");
    rig.mount("");
    fs::write(rig.mnt.join("new"), b"new").unwrap();
    rig.unmount();
    restore(&rig, &["d1", "d2", "d3", "d4"]);
    rig.unplug("d6");
    let before = rig.fingerprint();
    rig.try_mount("").exits(4).says("--rewind").says("/d6").says("/d4");
    assert_eq!(rig.fingerprint(), before);
    rig.mount("--rewind");
    assert_eq!(rig.manifest(), old);
    rig.plug("d6");
    rig.wait_state("healthy");
    rig.remount("");
    assert_eq!(rig.manifest(), old);
}

#[test]
fn a_rewind_brings_back_old_files_but_no_old_passphrase() {
    for reshape in [None, Some("reshape --tolerate 2 mnt")] {
        let (rig, old) = Rig::filled("", MIB);
        rig.unmount();
        rig.sh("echo secret >secret && cp -a d1 d1.old");
        rig.on_backings("passwd --key-memory 1M --new-passfile secret").ok();
        rig.sh("mkdir kept && cp -a d? kept");
        // Enough commits to fill both root slots.
        for name in ["new", "newer"] {
            rig.mount("--passfile secret");
            fs::write(rig.mnt.join(name), b"new").unwrap();
            reshape.inspect(|line| _ = rig.regenfs(line).ok());
            rig.unmount();
        }
        rig.sh("for d in d?; do rm -r $d/*/ && cp -a kept/$d/*/ $d; done; cp d1.old/root? d1");
        rig.try_mount("--passfile secret").exits(4);
        rig.mount("--passfile secret --rewind");
        assert_eq!(rig.manifest(), old);
        rig.wait_state("healthy");
        rig.unmount();
        rig.try_mount("").exits(5);
        rig.regenfs("status --passfile secret d4 d5 d6").exits(3);
    }
}

#[test]
fn data_that_only_absent_backings_could_give_stops_a_mount_unless_the_owner_accepts_it() {
    let rig = Rig::new(6, "");
    rig.mount("");
    ["d1", "d2"].iter().for_each(|name| rig.unplug(name));
    trees::write_synced(&rig.mnt.join("thin"), &trees::random(3 * MIB, 1)).unwrap();
    rig.unmount();
    ["d1", "d2"].iter().for_each(|name| rig.plug(name));
    rig.mount("--repair-limit 1");
    rig.sh("touch mnt/later && sync mnt");
    rig.unmount();
    for name in ["d1", "d2"] {
        trees::shards(&rig.path(name))
            .iter()
            .filter(|shard| trees::size_of(shard) > 100_000)
            .for_each(|shard| fs::remove_file(shard).unwrap());
    }
    ["d3", "d4"].iter().for_each(|name| rig.unplug(name));
    rig.try_mount("").exits(4).says("/d3").says("--incomplete");
    rig.mount("--incomplete");
    assert!(fs::read(rig.mnt.join("thin")).is_err());
    rig.plug("d3");
    wait_until("the file to be readable", || {
        fs::read(rig.mnt.join("thin")).is_ok_and(|bytes| bytes == trees::random(3 * MIB, 1))
    });
}

#[test]
fn two_backings_may_swap_paths_while_mounted() {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.sh("mv d1 swap && mv d2 d1 && mv swap d2");
    trees::write_synced(&rig.mnt.join("new"), &trees::random(3 * MIB, 2)).unwrap();
    let status = rig.wait_state("healthy");
    assert!(rig.backings.iter().all(|name| rig.backing(&status, name)["corrupt_found"] == 0));
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&["d3", "d4", "d5"], &expected);
}

#[test]
fn a_clone_beside_its_original_counts_once_and_is_left_alone() {
    let (mut rig, _) = Rig::filled("", MIB);
    rig.unmount();
    rig.sh("cp -a d1 clone");
    rig.regenfs("mount d1 clone d2 mnt").exits(4);
    let before = trees::manifest(&rig.path("clone"));
    rig.backings.insert(0, "clone".into());
    rig.mount("");
    trees::write_synced(&rig.mnt.join("new"), b"new").unwrap();
    rig.regenfs("scrub mnt").ok();
    rig.regenfs("status mnt").ok().says("a copy of another member");
    assert_eq!(trees::manifest(&rig.path("clone")), before);
}

#[test]
fn a_stranger_s_drive_at_a_member_s_path_is_left_untouched() {
    let (rig, _) = Rig::filled("", MIB);
    rig.sh("$REGENFS init --no-passphrase o1 o2 o3 && mkdir photos && echo cat >photos/cat.jpg && rm -r d1 d2 && mv o1 d1 && mv photos d2");
    let before = ["d1", "d2"].map(|name| rig.fingerprint_of(name));
    for _ in 0..2 {
        trees::write_synced(&rig.mnt.join("new"), &trees::random(3 * MIB, 2)).unwrap();
        rig.regenfs("repair mnt").exits(3).says("belongs to another pool").says("holds other files");
        rig.remount("");
    }
    rig.regenfs("replace mnt d2 d2").exits(1).says("holds other files");
    assert_eq!(["d1", "d2"].map(|name| rig.fingerprint_of(name)), before);
}

#[test]
fn two_copies_that_were_written_apart_are_never_merged() {
    let (mut rig, _) = Rig::filled("", MIB);
    rig.unmount();
    rig.sh("for i in 1 2 3 4 5 6; do cp -a d$i c$i; done");
    let mut manifests = Vec::new();
    for side in ["d", "c"] {
        rig.backings = (1..=6).map(|i| format!("{side}{i}")).collect();
        rig.mount("");
        fs::write(rig.mnt.join(side), side).unwrap();
        manifests.push(rig.manifest());
        rig.unmount();
    }
    rig.backings = ["c1", "c2", "c3", "d4", "d5", "d6"].map(String::from).to_vec();
    let before = rig.fingerprint();
    rig.try_mount("").exits(1).says("written apart");
    assert_eq!(rig.fingerprint(), before);
    rig.backings[1..3].clone_from_slice(&["d2".into(), "d3".into()]);
    rig.mount("");
    assert_eq!(rig.manifest(), manifests[0]);
    rig.regenfs("repair mnt").exits(3).says("written apart");
    assert_eq!(rig.fingerprint_of("c1"), before[0]);
}

#[test]
fn backings_go_one_by_one_and_the_same_mount_recovers_with_the_data_that_waited() {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.remount("");
    ["d1", "d2"].iter().for_each(|name| rig.unplug(name));
    rig.wait_state("degraded");
    trees::write_synced(&rig.mnt.join("with four"), b"four").unwrap();
    // The write that slips in before the loss is noticed is the one that has to wait.
    let accepted = (0..).find(|round| {
        rig.unplug("d3");
        let accepted = fs::write(rig.mnt.join("waiting"), format!("round {round}")).is_ok();
        if !accepted {
            rig.plug("d3");
            rig.wait_state("degraded");
        }
        accepted
    });
    rig.wait_state("read-only");
    assert_eq!(
        fs::File::open(rig.mnt.join("waiting")).unwrap().sync_all().unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert_eq!(fs::write(rig.mnt.join("refused"), b"").unwrap_err().raw_os_error(), Some(libc::EROFS));
    rig.regenfs("unmount mnt").exits(4).says("stays mounted");
    assert!(fs::read(rig.mnt.join("nested/file 7")).unwrap() == trees::random(200_001, 8));

    ["d4", "d5"].iter().for_each(|name| rig.unplug(name));
    rig.wait_state("unavailable");
    let before = trees::manifest(&rig.path("d6"));
    rig.regenfs("repair mnt").exits(4);
    assert_eq!(fs::read(rig.mnt.join("large")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(trees::manifest(&rig.path("d6")), before);

    rig.backings[..5].iter().for_each(|name| rig.plug(name));
    rig.wait_state("healthy");
    assert!(fs::read(rig.mnt.join("large")).unwrap() == trees::random(3 * MIB, 1));
    rig.remount("");
    assert_eq!(fs::read_to_string(rig.mnt.join("waiting")).unwrap(), format!("round {}", accepted.unwrap()));
}

#[test]
fn three_dead_backings_of_six_can_be_replaced() {
    let (mut rig, expected) = Rig::filled("", 3 * MIB);
    ["d1", "d2", "d3"].iter().for_each(|name| rig.unplug(name));
    rig.wait_state("read-only");
    (1..=3).for_each(|i| _ = rig.regenfs(&format!("replace mnt d{i} n{i}")).ok());
    rig.wait_state("healthy");
    rig.unmount();
    rig.backings = ["n1", "n2", "n3"].map(String::from).to_vec();
    rig.check_without(&[""], &expected);
}

#[test]
fn a_backing_that_flaps_under_load_costs_no_write() {
    let (rig, _) = Rig::filled("", MIB);
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for i in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
                trees::write_synced(&rig.mnt.join(format!("load {}", i % 9)), &trees::random(1 << (12 + i % 10), i))
                    .unwrap();
            }
        });
        for _ in 0..8 {
            rig.unplug("d4");
            rig.wait_backing("d4", "missing");
            rig.plug("d4");
            rig.wait_status("d4 to be back", |status| rig.backing(status, "d4")["state"] != "missing");
        }
        done.store(true, Ordering::Relaxed);
        writer.join().unwrap();
    });
    rig.wait_state("healthy");
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&["d1", "d2", "d3"], &expected);
}

/// A pool whose d1 has died, a third of the way through its rebuilding onto s1.
fn in_mid_repair() -> (Rig, trees::Manifest, f64) {
    let (rig, expected) = Rig::filled("--spare s1 --spare s2 --spare s3", 30 * MIB);
    rig.unmount();
    let total = trees::bytes_in(&rig.path("d1")) as f64;
    fs::remove_dir_all(rig.path("d1")).unwrap();
    rig.mount("--spare-after 0 --repair-limit 2M");
    let mut left = f64::MAX;
    let status = wait_for("a third of the repair to be committed", || {
        let status = rig.status();
        if status["task"]["name"] == "repair" {
            let now = number(&status["repair"]["bytes_remaining"]);
            assert!(std::mem::replace(&mut left, now) >= now);
        }
        (number(&rig.backing(&status, "s1")["bytes_used"]) > total / 3.0).then_some(status)
    });
    assert_eq!((&status["state"], &rig.backing(&status, "s1")["state"]), (&"repairing".into(), &"rebuilding".into()));
    (rig, expected, total)
}

#[test]
fn a_repair_resumes_where_it_was_killed() {
    let (rig, expected, total) = in_mid_repair();
    rig.kill();
    rig.mount("");
    let rebuilt = number(&rig.wait_state("healthy")["repair"]["bytes_rebuilt"]);
    assert!(rebuilt > 0.0 && rebuilt < total * 0.7, "{rebuilt} of {total}");
    rig.unmount();
    rig.check_without(&["d2", "d3", "d4"], &expected);
}

#[test]
fn a_repair_outlives_the_death_of_its_target_and_of_a_second_backing() {
    let (rig, expected, _) = in_mid_repair();
    ["s1", "d5"].iter().for_each(|name| rig.unplug(name));
    rig.wait_status("both other spares to work", |status| {
        ["s2", "s3"].iter().all(|name| rig.backing(status, name)["state"] == "rebuilding")
    });
    rig.remount("");
    assert_eq!(rig.wait_state("healthy")["can_lose"], 3);
    rig.unmount();
    rig.check_without(&["d2", "d3", "d4"], &expected);
}

#[test]
fn read_only_backings_are_failing_and_still_serve_reads() {
    if !with_own_mounts() {
        return;
    }
    let rig = Rig::on_tmpfs(&[32; 6], "");
    let mut expected = rig.fill(3 * MIB);
    let remount = |name: &str, flags| wait_until("the remount", || mount_remount(rig.path(name), flags, "").is_ok());
    ["d1", "d2"].iter().for_each(|name| remount(name, MountFlags::RDONLY));
    trees::write_synced(&rig.mnt.join("new"), b"new").unwrap();
    let errors = rig.backing(&rig.wait_backing("d1", "failing"), "d1")["io_errors_total"].clone();
    rig.remount("");
    assert!(number(&errors) > 0.0 && number(&rig.backing(&rig.status(), "d1")["io_errors_total"]) >= number(&errors));

    ["d3", "d4", "d5"].iter().for_each(|name| mount_bind(rig.path("state"), rig.path(name)).unwrap());
    rig.wait_backing("d5", "missing");
    assert!(fs::read(rig.mnt.join("large")).unwrap() == trees::random(3 * MIB, 1));
    ["d3", "d4", "d5"].iter().for_each(|name| unmount(rig.path(name), UnmountFlags::DETACH).unwrap());
    ["d1", "d2"].iter().for_each(|name| remount(name, MountFlags::empty()));
    rig.wait_state("healthy");
    expected.extend(rig.manifest());
    rig.unmount();
    rig.check_without(&["d4", "d5", "d6"], &expected);
}

#[test]
fn backings_copied_without_attributes_and_littered_work() {
    let (mut rig, expected) = Rig::filled("", 3 * MIB);
    rig.unmount();
    rig.sh("for i in 1 2 3 4 5 6; do cp -r --no-preserve=all d$i c$i && mkdir c$i/{lost+found,.Trash-1000,'System Volume Information'}; done; rm -r d?");
    rig.backings = (1..=6).map(|i| format!("c{i}")).collect();
    rig.mount("");
    assert_eq!(rig.manifest(), expected);
    assert_eq!(rig.regenfs("scrub --json mnt").ok().json()["repaired"], 0);
    rig.sh("rm -r c2/{label,root,shards}*");
    rig.wait_backing("c2", "ok");
    assert_eq!(rig.sh("ls -d c?/.Trash-1000 c?/System* | wc -l").out.trim(), "12");
}

#[test]
fn a_scheduled_scrub_resumes_after_a_restart_and_its_findings_outlast_one() {
    let (rig, _) = Rig::filled("", 20 * MIB);
    rig.remount("--scrub-every 1s --repair-limit 8M");
    let done = |status: &serde_json::Value| {
        status["task"]["bytes_done"].as_f64().filter(|_| status["task"]["name"] == "scrub").unwrap_or(0.0)
    };
    rig.wait_status("half of a scrub", |status| done(status) > 20e6);
    rig.remount("--repair-limit 1");
    assert!(done(&rig.wait_status("the scrub to go on", |status| done(status) > 0.0)) > 20e6);
    rig.unmount();

    trees::shards(&rig.path("d6")).iter().for_each(|shard| trees::flip(shard, 0.99));
    rig.mount("--scrub-every 1s");
    rig.wait_status("the damage to be found", |status| rig.backing(status, "d6")["corrupt_found"] != 0);
    rig.regenfs("scrub mnt").ok();
    let found = rig.backing(&rig.status(), "d6")["corrupt_found"].clone();
    rig.remount("");
    let backing = rig.backing(&rig.status(), "d6");
    assert!(backing["corrupt_found"] == 0 && backing["corrupt_total"] == found && number(&found) > 2.0, "{backing}");
}
