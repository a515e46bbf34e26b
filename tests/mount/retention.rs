//! `serve --root --retain` as a forced command, and getting yesterday back.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::time::{Duration, UNIX_EPOCH};

use crate::remote::over_ssh;
use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// Host i serves what lies below di, with the `clock` that it is given, and backing i is di/pool.
fn force_the_command(rig: &Rig, retain: &str, clock: impl Fn(usize) -> String) {
    for i in 1..=rig.backings.len() {
        let (root, clock) = (rig.path(&format!("d{i}")).display().to_string(), clock(i));
        let line =
            format!("SSH_ORIGINAL_COMMAND=$1 exec {clock} regenfs serve --stdio --root {root} --retain {retain}");
        fs::write(rig.path(&format!("h{i}.sh")), line).unwrap();
    }
}

fn retaining(count: usize, retain: &str) -> Rig {
    let mut rig = over_ssh(count);
    rig.backings.iter_mut().for_each(|url| *url += "/pool");
    force_the_command(&rig, retain, |_| String::new());
    rig
}

fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// Speaks the protocol itself: overwrites one label and one root with junk, and deletes the others.
fn wreck_labels_and_roots(rig: &Rig, i: usize) {
    let (script, asked) =
        (format!("h{i}.sh"), format!("regenfs serve --stdio {}", rig.path(&format!("d{i}/pool")).display()));
    let mut far_end = Reaped(
        rig.prepared("bash").args([script, asked]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let (mut input, mut output) = far_end.0.stdin.take().zip(far_end.0.stdout.take()).unwrap();
    output.read_exact(&mut [0; 16]).unwrap();
    let mut call = |head: &[u8], bulk: &[u8]| {
        let lengths = [1, head.len() as u32, bulk.len() as u32].map(u32::to_le_bytes);
        input.write_all(&[lengths.as_flattened(), head, bulk].concat()).unwrap();
        let mut lengths = [0; 12];
        output.read_exact(&mut lengths).unwrap();
        let mut reply = vec![0; u32::from_le_bytes(lengths[4..8].try_into().unwrap()) as usize];
        output.read_exact(&mut reply).unwrap();
        assert_eq!(reply.remove(0), 1, "{}", String::from_utf8_lossy(&reply));
        reply
    };
    let shard_dir = call(&[0], &[]);
    // The reply to `Look` ends with the one shard directory, and two flags.
    let shard_dir = &shard_dir[shard_dir.len() - 6..][..4];
    let [put, overwrite, delete, label, root] = [7, 8, 10, 0, 1];
    for (kind, rest) in [
        (put, &[label, 0][..]),
        (overwrite, &[root, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        (delete, &[root, 1]),
        (delete, &[label, 1]),
    ] {
        let stamp = call(&[&[1], shard_dir].concat(), &[]);
        call(&[&[kind], shard_dir, &stamp[..16], rest].concat(), &[0xee; 9000]);
    }
}

fn restore_all(rig: &Rig, as_of: f64) -> Vec<String> {
    let restore = |i: usize| {
        rig.regenfs(&format!("retained restore --as-of @{as_of} --to r{i} d{i}/pool")).ok().says("rollback");
        format!("r{i}")
    };
    (1..=rig.backings.len()).map(restore).collect()
}

#[test]
fn a_client_with_every_key_deletes_all_writes_junk_and_fills_the_far_ends_and_the_files_come_back() {
    if !with_own_mounts() {
        return;
    }
    let rig = retaining(4, "14d");
    (1..=4).for_each(|i| mount_tmpfs(&rig.path(&format!("d{i}")), 24));
    let rig = rig.init("");
    let expected = rig.fill(3 * MIB);
    rig.regenfs("snapshot create mnt monday").ok();
    assert_eq!(rig.status()["backings"][0]["retain_seconds"], 14 * 86_400);
    rig.regenfs("status mnt").says("retains for 14days");
    rig.unmount();
    let yesterday = now();

    rig.mount("");
    rig.sh("$REGENFS snapshot delete mnt monday && find mnt -mindepth 1 -delete");
    rig.unmount();
    (1..=2).for_each(|i| wreck_labels_and_roots(&rig, i));
    rig.on_backings("repair").ok();
    rig.mount("");
    // Deleting gives no room back, so this ends.
    let junk = trees::random(4 * MIB, 9);
    assert!((0..100).any(|_| trees::write_synced(&rig.mnt.join("junk"), &junk).is_err()));
    rig.kill();
    rig.sh("for i in 1 2 3 4; do ! cat /dev/zero >d$i/filler 2>/dev/null; done; umount -l mnt");
    rig.on_backings("repair");

    let kept = rig.regenfs("retained list --json d1/pool").ok().json();
    assert!(kept["kept"].as_array().unwrap().iter().map(|one| number(&one["bytes"])).sum::<f64>() > MIB as f64);
    rig.regenfs("retained list d1/pool").ok().says("KEPT UNTIL");
    let restored = restore_all(&rig, yesterday);
    subsets(&restored, 2).iter().for_each(|some| rig.check_from(some, "", &expected));
    rig.regenfs("mount r1 r2 r3 r4 mnt").ok().says("older");
    rig.adopt();
    assert!(rig.mnt.join(".snapshots/monday").is_dir());
    assert_eq!(rig.regenfs("scrub --json mnt").ok().json()["repaired"], 0);
}

#[test]
#[ignore = "needs faketime"]
fn backings_whose_clocks_differ_by_minutes_are_restored_to_states_that_mount_together() {
    let rig = retaining(4, "14d");
    let set_the_clocks = |minutes: usize| {
        force_the_command(&rig, "14d", |i| format!("faketime -m -f {:+}m", minutes as isize - 1440 - 5 * i as isize));
    };
    set_the_clocks(0);
    rig.on_backings("init --no-passphrase").ok();
    // Each version replaces the one before, five minutes later. So each host sees another at one time by its clock.
    let version = |number: usize| trees::random(MIB, number as u64);
    for number in 1..=6 {
        set_the_clocks(5 * number);
        rig.mount("");
        trees::write_synced(&rig.mnt.join("file"), &version(number)).unwrap();
        rig.unmount();
    }
    let restored = restore_all(&rig, now() - 86_400.0 + 150.0);
    for some in subsets(&restored, 2) {
        rig.regenfs(&format!("export --to out {}", some.join(" "))).ok();
        assert!(fs::read(rig.path("out/file")).unwrap() == version(some[1][1..].parse().unwrap()), "from {some:?}");
        fs::remove_dir_all(rig.path("out")).unwrap();
    }
}

#[test]
#[ignore = "needs faketime"]
fn what_only_the_log_held_after_a_crash_is_restored_too() {
    let rig = retaining(3, "14d").init("");
    rig.mount("");
    trees::write_synced(&rig.mnt.join("file"), b"logged").unwrap();
    rig.kill();
    rig.sh("umount -l mnt");
    force_the_command(&rig, "14d", |_| "faketime -m -f +2h".into());
    rig.mount("");
    fs::remove_file(rig.mnt.join("file")).unwrap();
    rig.unmount();
    for i in 1..=2 {
        rig.sh(&format!("faketime -f +3h $REGENFS retained restore --as-of @{} --to r{i} d{i}/pool", now() + 3600.0));
    }
    rig.regenfs("export --to out r1 r2").ok();
    assert_eq!(fs::read(rig.path("out/file")).unwrap(), b"logged");
}

#[test]
fn what_is_kept_goes_when_its_time_is_up_and_a_shorter_time_does_not_reach_back() {
    let rig = retaining(2, "2s").init("");
    let kept = || trees::bytes_in(&rig.path("d1/pool/.regenfs-retained"));
    let write_and_delete = || {
        rig.mount("");
        trees::write_synced(&rig.mnt.join("file"), &trees::random(2 * MIB, 1)).unwrap();
        fs::remove_file(rig.mnt.join("file")).unwrap();
        rig.unmount();
    };
    let long_ago = now();
    write_and_delete();
    rig.mount("");
    let since = || number(&rig.regenfs("retained list --json d1/pool").ok().json()["since"]);
    let bytes = || {
        rig.regenfs("retained list --json d1/pool").json()["kept"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| number(&one["bytes"]))
            .sum::<f64>()
    };
    wait_until("the shards to expire", || since() > long_ago && bytes() < MIB as f64);
    rig.unmount();
    rig.regenfs(&format!("retained restore --as-of @{long_ago} --to r1 d1/pool")).exits(1).says("is not known");

    force_the_command(&rig, "1h", |_| String::new());
    write_and_delete();
    force_the_command(&rig, "1s", |_| String::new());
    rig.mount("");
    std::thread::sleep(Duration::from_secs(3));
    rig.unmount();
    assert!(kept() > 2 * MIB as u64);
}

#[test]
fn a_key_that_is_confined_reaches_nothing_outside_and_slips_are_refused() {
    let rig = retaining(2, "14d");
    rig.sh("mkdir d1 outside && ln -s ../outside d1/link");
    for path in ["outside/a", "d1/../outside/a", "d1/link/a", "d1/pool/.regenfs-retained"] {
        rig.regenfs(&format!("init --no-passphrase a ssh://h1{}", rig.path(path).display())).exits(1).says("below");
    }
    assert_eq!(rig.path("outside").read_dir().unwrap().count(), 0);
    rig.paste("SSH_ORIGINAL_COMMAND='cat /etc/passwd' regenfs serve --stdio --root d1").exits(2).says("serves only");
    rig.regenfs("serve --stdio --retain 14 d1").exits(2).says("with its unit");
    rig.regenfs("retained list d1").exits(1).says("nothing is kept");
    let rig = rig.init("");
    rig.regenfs("retained restore --as-of yesterday --to r d1/pool").exits(2).says("give a time");
    rig.regenfs(&format!("retained restore --as-of @{} --to d2 d1/pool", now())).exits(1).says("not empty");
}
