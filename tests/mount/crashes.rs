//! The daemon's end, by force and by request.

use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::Signal;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

const RECORD: usize = 3000;

fn version(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &trees::random(20_000, number)].concat()
}

/// `REGENFS_KILLS=200` makes it the long run.
#[test]
fn kill_9_under_load_loses_nothing_that_fsync_acknowledged() {
    let rounds: u64 = std::env::var("REGENFS_KILLS").map_or(12, |rounds| rounds.parse().unwrap());
    kill_under_load(&Rig::new(6, ""), rounds - rounds / 4);
    for _ in 0..(rounds / 4).div_ceil(3) {
        kill_under_load(&crate::released::unpacked("msr", 6), 3);
    }
}

fn kill_under_load(rig: &Rig, rounds: u64) {
    let (log, config, acknowledged) = (rig.mnt.join("log"), rig.mnt.join("config"), AtomicU64::new(0));
    rig.mount("");
    fs::write(&log, b"").and_then(|()| trees::write_synced(&config, &version(0))).unwrap();
    for round in 0..rounds {
        let append = || -> std::io::Result<()> {
            let mut file = fs::File::options().append(true).open(&log)?;
            loop {
                let number = file.metadata()?.len() / RECORD as u64;
                file.write_all(&trees::random(RECORD, number)).and_then(|()| file.sync_data())?;
                acknowledged.store(number + 1, Ordering::Relaxed);
            }
        };
        let replace = || {
            (1..).try_for_each(|number| {
                fs::write(rig.mnt.join("new"), version(number)).and_then(|()| fs::rename(rig.mnt.join("new"), &config))
            })
        };
        let stream = || {
            (0..).try_for_each(|_| {
                fs::write(rig.mnt.join("bulk"), vec![round as u8; (round as usize % 3) * 4 * MIB + 1])
            })
        };
        std::thread::scope(|scope| {
            let _ = (scope.spawn(append), scope.spawn(replace), scope.spawn(stream));
            let target = acknowledged.load(Ordering::Relaxed) + 1 + round * 7 % 23;
            wait_until("some fsyncs", || acknowledged.load(Ordering::Relaxed) >= target);
            rig.kill();
        });
        rig.on_backings("check").ok();
        rig.mount("");
        let (records, current) = (fs::read(&log).unwrap(), fs::read(&config).unwrap());
        assert!(records.len() as u64 >= acknowledged.load(Ordering::Relaxed) * RECORD as u64, "round {round}");
        assert!(
            (0..).zip(records.chunks(RECORD)).all(|(number, record)| record == trees::random(RECORD, number)),
            "round {round}"
        );
        assert!(current == version(u64::from_le_bytes(*current.first_chunk().unwrap())), "round {round}");
    }
    rig.regenfs("scrub mnt").ok();
}

#[test]
fn what_only_the_log_holds_survives_a_crash_and_the_loss_of_three_backings() {
    let (rig, _) = Rig::filled("", MIB);
    trees::write_synced(&rig.mnt.join("last"), b"last words").unwrap();
    rig.kill();
    ["d1", "d2", "d5"].iter().for_each(|name| rig.unplug(name));
    rig.mount("");
    assert_eq!(fs::read(rig.mnt.join("last")).unwrap(), b"last words");
}

#[test]
fn a_synchronous_write_is_durable_when_it_returns() {
    use rustix::io::{ReadWriteFlags, pwritev2};
    use std::os::unix::fs::OpenOptionsExt;
    let rig = Rig::new(3, "");
    let plain = ReadWriteFlags::empty();
    let ways = [
        ("", libc::O_SYNC, plain),
        ("", libc::O_DSYNC | libc::O_DIRECT, plain),
        ("", 0, ReadWriteFlags::DSYNC),
        ("-o sync", 0, plain),
    ];
    for (i, (options, open_flags, write_flags)) in ways.into_iter().enumerate() {
        let path = rig.mnt.join(i.to_string());
        rig.mount(options);
        let file = fs::File::options().write(true).create_new(true).custom_flags(open_flags).open(&path).unwrap();
        assert_eq!(pwritev2(&file, &[std::io::IoSlice::new(&[7; 4096])], 0, write_flags), Ok(4096));
        rig.kill();
        rig.mount("");
        assert!(fs::read(&path).is_ok_and(|bytes| bytes == [7; 4096]), "way {i}");
        rig.unmount();
    }
}

#[test]
fn a_synchronous_write_through_io_submit_is_durable_when_it_completes() {
    use std::os::{fd::AsRawFd, unix::fs::OpenOptionsExt};
    let rig = Rig::new(3, "");
    rig.mount("");
    // A write that extends the file would not be queued.
    rig.sh("truncate -s 4096 mnt/file; sync mnt/file");
    let path = rig.mnt.join("file");
    let file = fs::File::options().write(true).custom_flags(libc::O_DIRECT | libc::O_DSYNC).open(&path).unwrap();
    let (block, mut context, mut event) = ([7u8; 4096], 0usize, [0i64; 4]);
    // SAFETY: the calls get the structures that they expect, which outlive the write.
    unsafe {
        let mut write: libc::iocb = std::mem::zeroed();
        (write.aio_lio_opcode, write.aio_fildes) = (1, file.as_raw_fd() as u32);
        (write.aio_buf, write.aio_nbytes) = (block.as_ptr() as u64, 4096);
        assert_eq!(libc::syscall(libc::SYS_io_setup, 1usize, &raw mut context), 0);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1usize, [&raw mut write].as_ptr()), 1);
        let patience = libc::timespec { tv_sec: 60, tv_nsec: 0 };
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, 1usize, 1usize, &raw mut event, &patience), 1);
        rig.kill();
        libc::syscall(libc::SYS_io_destroy, context);
    }
    assert_eq!(event[2], 4096);
    rig.mount("");
    assert!(fs::read(&path).unwrap() == block);
}

#[test]
#[ignore = "needs root"]
fn a_daemon_that_is_killed_while_it_waits_for_the_kernel_does_not_hold_up_the_next_mount() {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    const LEN: usize = 16 * MIB;
    let rig = Rig::new(3, "");
    rig.mount("");
    trees::write_synced(&rig.mnt.join("kept"), b"kept").unwrap();
    let is_caught_waiting = || {
        let (pid, file) = (rig.pid(), tempfile::tempfile_in(&rig.mnt).unwrap());
        file.set_len(LEN as u64).unwrap();
        // SAFETY: it makes a new mapping, and fills just that.
        let map = unsafe {
            let map = mmap(std::ptr::null_mut(), LEN, ProtFlags::WRITE, MapFlags::SHARED, &file, 0).unwrap();
            map.cast::<u8>().write_bytes(7, LEN);
            map
        };
        let before = process_figure(pid, "io", "rchar");
        let seek = std::thread::spawn(move || rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0)));
        wait_until("the mapping to be written", || {
            seek.is_finished() || process_figure(pid, "io", "rchar") > before + 65536
        });
        signal(pid, Signal::KILL);
        std::thread::sleep(std::time::Duration::from_secs(1));
        let is_stuck = !is_gone(pid);
        let mounted =
            rig.prepared("timeout").args(["60", binary(), "mount", "d1", "d2", "d3", "mnt"]).status().unwrap();
        if !mounted.success() {
            let _ = rustix::mount::unmount(&rig.mnt, rustix::mount::UnmountFlags::FORCE);
        }
        assert!(mounted.success());
        rig.adopt();
        // SAFETY: the mapping is not used again.
        unsafe { munmap(map, LEN) }.unwrap();
        seek.join().unwrap().is_err() && is_stuck
    };
    assert!((0..20).any(|_| is_caught_waiting()));
    assert_eq!(fs::read(rig.mnt.join("kept")).unwrap(), b"kept");
}

#[test]
fn a_log_that_is_linked_or_replaced_between_two_fsyncs_is_not_written_through_and_loses_nothing() {
    for meddling in ["ln", "mv"] {
        let (rig, _) = Rig::filled("", MIB);
        let mut file = fs::File::create(rig.mnt.join("log")).unwrap();
        let mut append =
            |count: usize| (0..count).for_each(|_| file.write_all(b"x").and_then(|()| file.sync_data()).unwrap());
        let log_of = |name: &str| trees::logs(&rig.path(name)).pop();
        let mut count = 0;
        let logs: Vec<_> = wait_for("a log on every backing", || {
            append(5);
            count += 5;
            rig.backings.iter().map(|name| log_of(name)).collect()
        });
        append(5);
        let meddle = |(i, log): (usize, &std::path::PathBuf)| {
            let copy = rig.path(&format!("copy{i}"));
            if meddling == "ln" { fs::hard_link(log, &copy) } else { fs::rename(log, &copy) }.unwrap();
            (fs::read(&copy).unwrap(), copy)
        };
        let copies: Vec<_> = logs.iter().enumerate().map(meddle).collect();
        append(5);
        rig.kill();
        assert!(copies.iter().all(|(before, copy)| fs::read(copy).unwrap() == *before), "{meddling}");
        rig.mount("");
        assert_eq!(fs::read(rig.mnt.join("log")).unwrap().len(), count + 10, "{meddling}");
    }
}

#[test]
fn data_is_logged_after_a_pause_and_committed_later_without_being_asked_for() {
    let rig = Rig::new(3, "");
    let roots = || ["root0", "root1"].map(|slot| fs::read(rig.path("d3").join(slot)).unwrap());
    let logs = || rig.backings.iter().filter(|name| !trees::logs(&rig.path(name)).is_empty()).count();
    rig.mount("");
    rig.wait_state("healthy");
    fs::write(rig.mnt.join("logged"), b"unasked").unwrap();
    wait_until("a record in each log", || logs() == 3);
    rig.kill();
    rig.mount("");
    assert_eq!(fs::read(rig.mnt.join("logged")).unwrap(), b"unasked");

    rig.wait_state("healthy");
    wait_until("the old log to go", || logs() == 0);
    let before = roots();
    fs::write(rig.mnt.join("committed"), b"unasked").unwrap();
    wait_until("a commit, and the end of the log", || roots() != before && logs() == 0);
    rig.kill();
    rig.mount("");
    assert_eq!(fs::read(rig.mnt.join("committed")).unwrap(), b"unasked");
}

#[test]
fn sigterm_and_a_plain_umount_lose_nothing() {
    let (rig, bytes) = (Rig::new(6, ""), trees::random(30 * MIB, 1));
    rig.mount("");
    fs::write(rig.mnt.join("before umount"), &bytes).unwrap();
    wait_until("umount to work", || {
        command(
            if is_root() { "umount" } else { "fusermount3" },
            ["-u", rig.mnt.to_str().unwrap()].iter().skip(is_root().into()),
        )
        .code
            == 0
    });
    rig.mount("");

    let (mut still_open, pid) = (fs::File::create(rig.mnt.join("before sigterm")).unwrap(), rig.pid());
    still_open.write_all(&bytes).unwrap();
    signal(pid, Signal::TERM);
    wait_until("the daemon to end", || is_gone(pid));
    assert!(trees::paths(&rig.mnt).is_empty());
    rig.mount("");
    assert!(["before umount", "before sigterm"].iter().all(|name| fs::read(rig.mnt.join(name)).unwrap() == bytes));
}

#[test]
fn a_mount_that_meets_a_dying_daemon_takes_its_place() {
    let (rig, expected) = Rig::filled("", MIB);
    let dying = rig.pid();
    signal(dying, rustix::process::Signal::STOP);
    let mut command = rig.prepared(binary());
    command.args(["mount", "--foreground"]).args(&rig.backings).arg("mnt");
    let mut successor = Reaped(command.stdin(std::process::Stdio::null()).spawn().unwrap());
    wait_until("it to wait for the daemon", || {
        let place = fs::read_to_string(format!("/proc/{}/wchan", successor.0.id())).unwrap();
        place.contains("unix_stream") || place.contains("request_wait") || place.contains("fuse")
    });
    signal(dying, rustix::process::Signal::KILL);
    wait_until("the new mount", || {
        assert!(successor.0.try_wait().unwrap().is_none(), "the mount has failed");
        rig.regenfs("status mnt").code == 0
    });
    rig.adopt();
    assert_eq!(rig.manifest(), expected);
}
