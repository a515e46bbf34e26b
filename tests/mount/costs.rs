//! What the daemon asks of real directories, as `strace` counts it, and how it bears slow listings.

use std::fs;
use std::io::Write;
use std::time::Duration;

use crate::rig::Rig;
use crate::tools::{Reaped, binary, command, wait_until};
use crate::trees::{self, MIB};

/// Mounts under `strace`, which writes to the file `trace`.
fn mount_traced(rig: &Rig, flags: &str, mode: &str) -> Reaped {
    let mut strace = rig.prepared("strace");
    strace.args(["-f", "-y", "-qq", "--seccomp-bpf", "-o", "trace"]).args(flags.split(' '));
    let strace = Reaped(
        strace.args([binary(), "mount", "--foreground", "-o", mode]).args(&rig.backings).arg("mnt").spawn().unwrap(),
    );
    wait_until("the mount", || fs::read_to_string("/proc/self/mountinfo").unwrap().contains(rig.mnt.to_str().unwrap()));
    // It listens a moment later.
    wait_until("the daemon", || rig.regenfs("status --json mnt").out.contains("\"pid\""));
    rig.adopt();
    strace
}

/// The calls so far that name a backing.
fn calls(rig: &Rig) -> Vec<String> {
    let (trace, backing) = (fs::read_to_string(rig.path("trace")).unwrap(), rig.path("d").display().to_string());
    trace.lines().filter(|line| line.contains(&backing)).map(str::to_owned).collect()
}

pub fn wait_until_settled(rig: &Rig) {
    rig.wait_status("the pool to settle", |status| status["state"] == "healthy" && status["comparing"] == false);
    wait_until("the logs to go", || rig.backings.iter().all(|name| trees::logs(&rig.path(name)).is_empty()));
}

#[test]
#[ignore = "needs strace"]
fn a_line_a_second_costs_at_most_9_syncs_and_40_kib() {
    const LINES: usize = 30;
    let rig = Rig::new(6, "");
    let _strace = mount_traced(&rig, "-s0 -e status=successful -e trace=write,pwrite64,fsync,fdatasync,syncfs", "rw");
    wait_until_settled(&rig);
    let (before, mut log) = (calls(&rig).len(), fs::File::create(rig.mnt.join("log")).unwrap());
    for _ in 0..LINES {
        log.write_all(&[b'x'; 100]).unwrap();
        std::thread::sleep(Duration::from_secs(1));
    }
    drop(log);
    // With the commit that follows them.
    wait_until_settled(&rig);
    let (syncs, writes): (Vec<_>, Vec<_>) = calls(&rig).drain(before..).partition(|call| !call.contains("write"));
    let bytes: usize = writes.iter().map(|call| call.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum();
    println!("for each line: {:.1} syncs, {} bytes", syncs.len() as f64 / LINES as f64, bytes / LINES);
    assert!((LINES..=9 * LINES).contains(&syncs.len()) && bytes <= (40 << 10) * LINES, "{syncs:#?}");
    rig.remount("");
    assert_eq!(trees::size_of(&rig.mnt.join("log")), 100 * LINES as u64);
}

#[test]
#[ignore = "needs strace"]
fn a_pool_that_has_settled_neither_reads_lists_nor_writes() {
    // With four short segments, it would not have settled before they are merged.
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.unmount();
    let _strace = mount_traced(&rig, "-e trace=%desc", "rw");
    wait_until_settled(&rig);
    let is_request =
        |call: &&String| ["read", "write", "sync", "getdents", "unlink"].iter().any(|name| call.contains(name));
    let await_rounds_of_the_watcher = |count: usize| {
        let rounds = || calls(&rig).iter().filter(|call| call.contains("statfs(")).count() / rig.backings.len();
        let before = rounds();
        wait_until("the watcher", || rounds() > before + count);
    };
    await_rounds_of_the_watcher(6);
    let requests = calls(&rig).iter().filter(is_request).count();
    await_rounds_of_the_watcher(30);
    rig.regenfs("status mnt").ok();
    assert_eq!(calls(&rig).iter().filter(is_request).skip(requests).collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "needs strace"]
fn listings_of_4_seconds_fail_no_drive_and_the_rebuild_ends() {
    let (rig, expected) = Rig::filled("", 20 * MIB);
    rig.unmount();
    trees::empty(&rig.path("d1"));
    // A listing takes two such calls.
    let _strace = mount_traced(&rig, "-e trace=getdents64 -e inject=getdents64:delay_enter=2s", "rw");
    assert_eq!(rig.manifest(), expected);
    rig.wait_status("the rebuild to end", |status| {
        let states: Vec<_> = status["backings"].as_array().unwrap().iter().map(|backing| &backing["state"]).collect();
        assert!(status["data_lost"] == false && states[1..].iter().all(|state| *state == "ok"), "{status:#}");
        status["state"] == "healthy"
    });
    assert!(calls(&rig).iter().any(|call| call.contains("part-")));
    rig.unmount();
    rig.check_without(&["d4", "d5", "d6"], &expected);
}

#[test]
#[ignore = "needs strace"]
fn on_drives_with_slow_syncs_a_long_write_shares_them_and_leaves_none_out() {
    let rig = Rig::new(3, "");
    let slow = "-e inject=fdatasync:delay_exit=5000 -e inject=fsync:delay_exit=1200000";
    let _strace =
        mount_traced(&rig, &format!("-s0 -e trace=write,fsync,fdatasync,syncfs,renameat,renameat2 {slow}"), "rw");
    trees::write_synced(&rig.mnt.join("file"), &trees::random(60 * MIB, 1)).unwrap();
    let (expected, calls) = (rig.manifest(), calls(&rig));
    let backing = rig.path("d1").display().to_string();
    let calls: Vec<&String> = calls.iter().filter(|call| call.contains(&backing)).collect();
    let mut shared = 0;
    for (at, rename) in calls.iter().enumerate().filter(|(_, call)| call.contains(" renameat") && call.contains("-p\""))
    {
        let name = rename.split('"').nth(1).unwrap();
        let is_a_sync = |call: &str| call.contains(" syncfs(") || (call.contains(" fdatasync(") && call.contains(name));
        let last = calls[..at].iter().rfind(|call| is_a_sync(call) || call.contains(name));
        assert!(last.is_some_and(|call| is_a_sync(call)), "{rename} follows {last:?}");
        assert!(calls[at..].iter().any(|call| call.contains(" fsync(") && call.contains("/part-")), "{rename}");
        // The two copies of metadata share a sync in any case, and are far shorter.
        shared += usize::from(calls[..at].iter().any(|call| call.contains(name) && call.contains(", 1048576")));
    }
    assert!(shared >= 6, "{shared}");
    rig.kill();
    rig.check_without(&["d2"], &expected);
}

#[test]
fn photos_that_arrive_one_by_one_are_merged_into_few_files() {
    let rig = Rig::new(6, "");
    rig.mount("");
    for photo in 0..120 {
        trees::write_synced(&rig.mnt.join(format!("{photo}.jpg")), &trees::random(700_000, photo)).unwrap();
    }
    let (written, expected) = (std::time::Instant::now(), rig.manifest());
    let most = || rig.backings.iter().map(|name| trees::files(&rig.path(name)).len()).max().unwrap();
    wait_until("the merging", || most() <= 30);
    println!("{} files on a backing after {:.0?}", most(), written.elapsed());
    rig.unmount();
    rig.check_without(&["d1", "d2", "d3"], &expected);
}

#[test]
#[ignore = "needs fincore, and a temporary directory on a drive"]
fn a_scrub_a_rebuild_and_a_pass_that_rewrites_leave_the_page_cache_alone() {
    let (rig, _) = Rig::filled("", 40 * MIB);
    rig.unmount();
    let shards = || rig.backings.iter().flat_map(|name| trees::shards(&rig.path(name)));
    for shard in shards() {
        rustix::fs::fadvise(fs::File::open(shard).unwrap(), 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
    trees::empty(&rig.path("d1"));
    rig.on_backings("scrub").ok();
    rig.mount("");
    rig.regenfs("compress --existing mnt zstd").ok();
    rig.unmount();
    let cached = command("fincore", ["-bno".into(), "RES".into()].into_iter().chain(shards())).ok().out;
    let cached: u64 = cached.split_whitespace().map(|bytes| bytes.parse::<u64>().unwrap()).sum();
    assert!(cached < rig.stored() / 20, "{cached} of {} bytes", rig.stored());
}

/// After a remount, which is read-only so that no merging reads meanwhile.
fn reads_for(rig: &Rig, script: &str) -> usize {
    rig.unmount();
    let _strace = mount_traced(rig, "-s0 -e trace=read,pread64,preadv,preadv2", "ro");
    let before = calls(rig).len();
    rig.sh(script);
    let count = calls(rig).len() - before;
    println!("{script}: {count} reads, after {before} for the mount");
    rig.remount("");
    count
}

#[test]
#[ignore = "needs strace"]
fn a_large_file_takes_few_reads_also_if_it_was_written_in_shuffled_pieces() {
    use rand::{SeedableRng, seq::SliceRandom};
    use std::os::unix::fs::FileExt;
    let (rig, bytes) = (Rig::new(6, ""), trees::random(256 * MIB, 1));
    rig.mount("");
    fs::write(rig.path("original"), &bytes).and_then(|()| fs::write(rig.mnt.join("file"), &bytes)).unwrap();
    assert!(reads_for(&rig, "cmp mnt/file original") <= 300);
    let mut order = Vec::from_iter((0..bytes.len()).step_by(16 << 10));
    order.shuffle(&mut rand::rngs::StdRng::seed_from_u64(1));
    let file = fs::remove_file(rig.mnt.join("file")).and_then(|()| fs::File::create(rig.mnt.join("shuffled"))).unwrap();
    order
        .into_iter()
        .try_for_each(|at| file.write_all_at(&bytes[at..][..16 << 10], at as u64))
        .and_then(|()| file.sync_all())
        .unwrap();
    drop(file);
    let large = || {
        trees::shards(&rig.path("d1"))
            .into_iter()
            .filter(|shard| shard.metadata().is_ok_and(|file| file.len() > MIB as u64))
    };
    let first: Vec<_> = large().collect();
    wait_until("the gathering", || large().all(|shard| !first.contains(&shard)));
    assert!(reads_for(&rig, "cmp mnt/shuffled original") <= 1500);
}

#[test]
#[ignore = "needs strace, and a C compiler's /usr/include"]
fn a_tree_of_headers_takes_few_reads_and_less_room_than_its_tar() {
    let rig = Rig::new(6, "");
    rig.mount("");
    let tar: u64 = rig.sh("cp -a /usr/include mnt; tar c -C /usr include | wc -c").out.trim().parse().unwrap();
    assert!(reads_for(&rig, "tar c -C mnt include | wc -c") <= 400);
    println!("{} bytes on the backings, and {tar} in a tar", rig.stored());
    assert!(rig.stored() < tar);
    rig.sh("diff -r --no-dereference /usr/include mnt/include");
}

#[test]
fn a_daemon_with_few_descriptors_reads_many_segments_without_blaming_a_drive() {
    let rig = Rig::new(6, "");
    rig.mount("");
    for name in 0..70 {
        fs::write(rig.mnt.join(name.to_string()), trees::random(2 * MIB, name)).unwrap();
        rig.regenfs(&format!("snapshot create mnt {name}")).ok();
    }
    let expected = rig.manifest();
    rig.unmount();
    rig.sh("ulimit -n 160 && $REGENFS mount d? mnt");
    rig.adopt();
    assert_eq!(rig.manifest(), expected);
    rig.regenfs("scrub mnt").ok();
    let status = rig.status();
    assert!(rig.backings.iter().all(|name| rig.backing(&status, name)["io_errors_total"] == 0), "{status}");
}

/// Whether the kernel grants it depends on the machine. The lab sees the effect.
#[test]
#[ignore = "needs strace"]
fn the_daemon_says_that_it_lies_in_the_path_for_writing_back() {
    let rig = Rig::new(3, "");
    let _strace = mount_traced(&rig, "-e prctl,open,openat", "rw");
    rig.unmount();
    let trace = fs::read_to_string(rig.path("trace")).unwrap();
    assert!(trace.contains("prctl(PR_SET_IO_FLUSHER, 1") && trace.contains("/proc/self/oom_score_adj"), "{trace}");
}

/// Before Linux 6.4 that takes a file which an ordinary user's daemon cannot open, since it has turned core dumps off.
#[test]
#[ignore = "needs strace"]
fn the_daemon_does_not_ask_the_kernel_for_its_auxiliary_vector() {
    let rig = Rig::new(3, "");
    let _strace = mount_traced(&rig, "-X raw -e prctl,open,openat", "rw");
    fs::write(rig.mnt.join("file"), trees::random(MIB, 1)).unwrap();
    rig.regenfs("scrub mnt").ok();
    rig.unmount();
    let (trace, get_auxv) = (fs::read_to_string(rig.path("trace")).unwrap(), "prctl(0x41555856");
    assert!(trace.contains("prctl(0x") && !trace.contains(get_auxv) && !trace.contains("/auxv"), "{trace}");
}
