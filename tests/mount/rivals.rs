//! Two machines that mount one pool. Another network namespace stands in for the second, since it does
//! not see our locks.

use std::fs;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// On `other`. It returns once the file `first` is seen there.
fn mount_elsewhere(rig: &Rig) -> Reaped {
    fs::create_dir(rig.path("other")).unwrap();
    let mut command = rig.prepared("unshare");
    command
        .args(["--net", binary(), "mount", "--foreground"])
        .args(&rig.backings)
        .arg("other")
        .env("RUST_LOG", "error");
    let other = Reaped(command.spawn().unwrap());
    wait_until("the second mount", || rig.path("other/first").exists());
    other
}

fn mounted_twice() -> (Rig, Reaped) {
    let (rig, _) = Rig::filled("", MIB);
    trees::write_synced(&rig.mnt.join("first"), b"acknowledged").unwrap();
    let other = mount_elsewhere(&rig);
    (rig, other)
}

#[test]
fn of_two_machines_that_mount_one_pool_only_the_later_writes() {
    if !with_own_mounts() {
        return;
    }
    let (rig, other) = mounted_twice();
    trees::write_synced(&rig.path("other/second"), &trees::random(3 * MIB, 2)).unwrap();
    assert!(trees::write_synced(&rig.mnt.join("lost"), b"never acknowledged").is_err());
    rig.wait_state("read-only");
    rig.regenfs("repair mnt");
    let expected = trees::manifest(&rig.path("other"));
    rig.kill();
    drop(other);
    rig.mount("");
    assert_eq!((rig.manifest(), fs::read(rig.mnt.join("first")).unwrap()), (expected, b"acknowledged".to_vec()));
}

#[test]
fn an_fsync_on_the_earlier_mount_spares_what_the_later_has_only_in_its_log() {
    if !with_own_mounts() {
        return;
    }
    for _ in 0..3 {
        let (rig, other) = mounted_twice();
        (0..6).for_each(|i| trees::write_synced(&rig.path(&format!("other/{i}")), &[i; 100]).unwrap());
        // Stopped, it cannot move them into a commit.
        signal(other.0.id(), rustix::process::Signal::STOP);
        let late = std::thread::scope(|scope| {
            let late = scope.spawn(|| trees::write_synced(&rig.mnt.join("late"), b"never acknowledged"));
            // It may have been stopped while it held a backing's lock, which ends with it.
            let started = std::time::Instant::now();
            wait_until("the fsync", || late.is_finished() || started.elapsed().as_secs() > 5);
            drop(other);
            late.join().unwrap()
        });
        assert!(late.is_err());
        rig.kill();
        rig.mount("");
        (0..6).for_each(|i| assert_eq!(fs::read(rig.mnt.join(i.to_string())).unwrap(), [i; 100]));
    }
}

#[test]
fn a_mount_that_was_taken_over_names_a_way_out_that_spares_its_successor() {
    if !with_own_mounts() {
        return;
    }
    let (rig, other) = mounted_twice();
    let _ = fs::write(rig.mnt.join("late"), b"never acknowledged");
    trees::write_synced(&rig.path("other/second"), b"second").unwrap();
    let status =
        rig.wait_status("the takeover", |status| status["summary"].as_str().unwrap().contains("later commits"));
    rig.paste(&crate::advice::commands(status["summary"].as_str().unwrap())[0]).ok();
    assert!(trees::paths(&rig.mnt).is_empty());
    trees::write_synced(&rig.path("other/third"), b"third").unwrap();
    let expected = trees::manifest(&rig.path("other"));
    drop(other);
    rig.mount("");
    assert_eq!(rig.manifest(), expected);
}
