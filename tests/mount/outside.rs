//! Tests that need root, or programs that a fresh machine lacks. `.ci/run` installs those and runs
//! these, with `cargo test --test mount -- --ignored`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// A filesystem that can be made to hang.
struct Bindfs(Reaped);

impl Bindfs {
    fn at(rig: &Rig, name: &str) -> Bindfs {
        Bindfs::with(rig, name, &[])
    }

    fn with(rig: &Rig, name: &str, flags: &[&str]) -> Bindfs {
        rig.sh(&format!("mkdir {name} {name}.real"));
        let bindfs = Reaped(
            rig.prepared("bindfs")
                .args(flags)
                .args(["-f", &format!("{name}.real"), name])
                .spawn()
                .expect("bindfs is needed"),
        );
        wait_until("bindfs to mount", || command("mountpoint", [rig.path(name)]).code == 0);
        Bindfs(bindfs)
    }

    fn send(&self, what: Signal) {
        signal(self.0.0.id(), what);
    }
}

/// As NFS does.
#[test]
#[ignore = "needs bindfs"]
fn another_machine_s_root_is_seen_on_a_filesystem_that_caches_attributes() {
    use regenfs_engine::backing::{Backing, Local};
    let rig = Rig::bare(0);
    let _bindfs = Bindfs::with(&rig, "share", &["-o", "attr_timeout=600,entry_timeout=600"]);
    let (backing, write) = (Local::new(&rig.path("share")), |text| fs::write(rig.path("share.real/root0"), text));
    let look = || (backing.probe(Default::default()).unwrap().stamp.roots, trees::size_of(&rig.path("share/other")));
    write("ours").and_then(|()| fs::write(rig.path("share.real/other"), "ours")).unwrap();
    let before = look();
    write("theirs").and_then(|()| fs::write(rig.path("share.real/other"), "theirs")).unwrap();
    let after = look();
    assert!(after.0 != before.0 && after.1 == before.1, "{before:?} {after:?}");
}

#[test]
#[ignore = "needs bindfs"]
fn everything_goes_on_past_a_hung_backing_which_then_catches_up() {
    let rig = Rig::bare(6);
    let bindfs = Bindfs::at(&rig, "d1");
    let rig = rig.init("--spare spare");
    let expected = rig.fill(8 * MIB);
    rig.remount("--spare-after 1s");
    bindfs.send(Signal::STOP);
    let timed = |what: &str, work: &dyn Fn()| {
        let started = Instant::now();
        work();
        println!("{what}: {:?}", started.elapsed());
        // Waiting for the drive itself would take 45 seconds, or forever.
        assert!(started.elapsed() < Duration::from_secs(30), "{what}");
    };
    timed("read", &|| assert_eq!(rig.manifest(), expected));
    timed("first fsync", &|| trees::write_synced(&rig.mnt.join("small"), b"small").unwrap());
    timed("ten writes", &|| {
        (0..10).for_each(|i| trees::write_synced(&rig.mnt.join(i.to_string()), &trees::random(10 * MIB, i)).unwrap())
    });
    timed("status", &|| _ = rig.wait_backing("d1", "failing"));
    assert!(
        process_figure(rig.pid(), "status", "Threads") < 130
            && process_figure(rig.pid(), "status", "VmHWM") < 256 << 10
    );
    timed("unmount", &|| rig.unmount());
    timed("mount", &|| rig.mount("--spare-after 1s"));
    timed("fsync", &|| trees::write_synced(&rig.mnt.join("late"), b"late").unwrap());
    let status = rig.wait_backing("d1", "failing");
    assert_eq!(rig.backing(&status, "spare")["state"], "spare");

    bindfs.send(Signal::CONT);
    let status = rig.wait_state("healthy");
    assert_eq!(
        (&rig.backing(&status, "spare")["state"], &rig.backing(&status, "d1")["corrupt_found"]),
        (&"spare".into(), &0.into())
    );
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&["d2", "d3", "d4"], &expected);
}

#[test]
#[ignore = "needs bindfs"]
fn drives_that_all_spin_up_at_once_delay_a_write_but_do_not_fail_it() {
    let rig = Rig::bare(3);
    let drives = ["d1", "d2", "d3"].map(|name| Bindfs::at(&rig, name));
    let rig = rig.init("");
    rig.fill(MIB);
    drives.iter().for_each(|drive| drive.send(Signal::STOP));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| trees::write_synced(&rig.mnt.join("new"), &trees::random(3 * MIB, 2)));
        rig.wait_status("all to have stalled", |status| {
            rig.backings.iter().all(|name| rig.backing(status, name)["state"] == "failing")
        });
        drives.iter().for_each(|drive| drive.send(Signal::CONT));
        writer.join().unwrap().unwrap();
    });
    rig.wait_state("healthy");
}

#[test]
#[ignore = "needs bindfs"]
fn ctrl_c_ends_a_wait_for_hung_drives_and_other_signals_do_not() {
    let rig = Rig::bare(3);
    let drives = ["d1", "d2", "d3"].map(|name| Bindfs::at(&rig, name));
    let rig = rig.init("");
    rig.mount("");
    // The attributes keep the inodes apart, so that each lookup has to read.
    for name in 0..300 {
        let (file, value) = (rig.mnt.join(name.to_string()), trees::random(60_000, name));
        fs::write(&file, "bytes").unwrap();
        rustix::fs::setxattr(&file, "user.long", &value, rustix::fs::XattrFlags::empty()).unwrap();
    }
    fs::write(rig.mnt.join("large"), trees::random(2 * MIB, 1)).unwrap();
    rig.remount("");
    rig.sh("ls -f mnt/0 && touch mnt/0");
    let large = fs::File::open(rig.mnt.join("large")).unwrap();
    drives.iter().for_each(|drive| drive.send(Signal::STOP));
    let terminal = rustix::pty::openpt(
        rustix::pty::OpenptFlags::RDWR | rustix::pty::OpenptFlags::NOCTTY | rustix::pty::OpenptFlags::CLOEXEC,
    )
    .unwrap();
    rustix::pty::unlockpt(&terminal).unwrap();
    let terminal_s_name = rustix::pty::ptsname(&terminal, []).unwrap().into_string().unwrap();
    let waiting = |script: &str| {
        // A shell's background job inherits an ignored SIGINT, which bash could not trap.
        let mut command = std::process::Command::new("env");
        let program = Reaped(
            command
                .args(["--default-signal", "setsid", "bash", "-c", script])
                .current_dir(rig.path(""))
                .spawn()
                .unwrap(),
        );
        let place = || fs::read_to_string(format!("/proc/{}/wchan", program.0.id())).unwrap();
        wait_until(script, || place() == "request_wait_answer");
        program
    };
    let mut reloads = waiting("trap : HUP INT; [[ -e mnt/100 ]]");
    [Signal::HUP, Signal::INT].into_iter().for_each(|what| signal(reloads.0.id(), what));
    for (script, what) in [
        ("[[ -e mnt/150 ]]", Signal::TERM),
        // The first terminal that the leader of a session opens becomes its own.
        (&format!("exec <>{terminal_s_name}; trap 'exit 3' INT; [[ -e mnt/200 ]]"), Signal::INT),
        ("echo more >>mnt/0; exec sync mnt/0", Signal::KILL),
    ] {
        let mut program = waiting(script);
        signal(program.0.id(), what);
        wait_until(script, || program.0.try_wait().unwrap().is_some());
        assert!(!program.0.wait().unwrap().success(), "{script}");
    }
    let mut reader = Reaped(rig.prepared("env").args(["--default-signal", "md5sum"]).stdin(large).spawn().unwrap());
    let state = format!("/proc/{}/stat", reader.0.id());
    wait_until("the read to wait", || fs::read_to_string(&state).unwrap().contains("(md5sum) D"));
    signal(reader.0.id(), Signal::INT);
    wait_until("the read to end", || reader.0.try_wait().unwrap().is_some());
    assert!(!reader.0.wait().unwrap().success() && reloads.0.try_wait().unwrap().is_none());
    drives.iter().for_each(|drive| drive.send(Signal::CONT));
    assert!(reloads.0.wait().unwrap().success());
    rig.sh("[[ $(cat mnt/150 mnt/200) == bytesbytes ]]");
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn a_backing_on_exfat_works() {
    let rig = Rig::bare(3);
    // The loop device lets go of itself once it is unmounted.
    rig.sh("truncate -s 96M image && mkfs.exfat image && mkdir d1 && loop=$(losetup -f --show image) && trap 'losetup -d $loop' EXIT && mount.exfat-fuse $loop d1");
    crate::codes::stores_reads_and_rebuilds(&rig.init(""), 1, |_| ());
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn a_scrub_finds_rot_on_the_medium_though_the_page_cache_has_the_right_bytes() {
    let rig = Rig::bare(3);
    rig.sh("truncate -s 64M image && mkfs.ext4 -q -b 4096 image && mkdir drive && mount -o loop image drive && ln -s drive/d1 d1 && mkdir drive/d1");
    let rig = rig.init("");
    let expected = rig.fill(2 * MIB);
    let rot_underneath = |file: &Path| {
        let (image, cached) = (rig.path("image"), fs::read(file).unwrap());
        let medium = fs::read(&image).unwrap();
        let blocks = (0..medium.len()).step_by(4096).filter(|&at| medium[at..].starts_with(&cached[..64]));
        let image = fs::File::options().write(true).open(image).unwrap();
        assert!(blocks.map(|at| image.write_all_at(&[0; 64], at as u64).unwrap()).count() > 0);
        assert!(fs::read(file).unwrap() == cached);
    };
    let largest_shard = trees::shards(&rig.path("d1")).into_iter().max_by_key(|shard| trees::size_of(shard)).unwrap();
    // The commit that records the start of a scrub may replace the older root before the scrub has read it.
    let written = |file: &PathBuf| fs::metadata(file).unwrap().modified().unwrap();
    let newer_root = || ["d1/root0", "d1/root1"].map(|name| rig.path(name)).into_iter().max_by_key(written).unwrap();
    let files: [&dyn Fn() -> PathBuf; 3] = [&|| rig.path("d1/label0"), &newer_root, &|| largest_shard.clone()];
    for file in files {
        rig.wait_state("healthy");
        let file = file();
        rot_underneath(&file);
        assert_eq!(rig.names(&rig.regenfs("scrub --json mnt").ok().json()["corrupt_backings"]), ["d1"], "{file:?}");
    }
    rig.unmount();
    rig.sh("umount drive && mount -o loop image drive");
    assert_eq!(rig.on_backings("scrub --json").ok().json()["corrupt_backings"], serde_json::json!([]));
    rig.check_without(&["d2"], &expected);
}

fn mounted(flags: &str) -> Rig {
    let rig = Rig::new(6, "");
    rig.sh("chmod 755 .");
    rig.mount(flags);
    rig
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_has_no_failure() {
    let rig = mounted("-o allow_other,dev,suid");
    let features = "[features]\nposix_fallocate = {}\nrename_ctime = {}\nutime_now = {}\nutimensat = {}\n";
    let settings = "[settings]\nnaptime = 0.01\nallow_remount = false\n[dummy_auth]\nentries = [[\"nobody\", \"nogroup\"], [\"daemon\", \"daemon\"]]\n";
    fs::write(rig.path("pjdfstest.toml"), [features, settings].concat()).unwrap();
    let summary = rig
        .sh("pjdfstest -c pjdfstest.toml -p \"$PWD/mnt\"")
        .says(" 0 failed")
        .out
        .lines()
        .rfind(|line| line.contains("passed"))
        .unwrap()
        .to_owned();
    println!("{summary}");
    assert!(
        summary.split(", ").find_map(|part| part.strip_suffix(" passed")?.parse::<u32>().ok()) >= Some(380),
        "{summary}"
    );
}

#[test]
#[ignore = "needs fsx"]
fn fsx_passes_with_every_operation_also_with_a_backing_missing() {
    let rig = mounted("");
    let operations = "close_open read write mapread mapwrite invalidate truncate fsync fdatasync posix_fallocate punch_hole sendfile posix_fadvise copy_file_range";
    let weights: String =
        operations.split(' ').map(|name| format!("{name} = {}\n", if name.contains("sync") { 1 } else { 5 })).collect();
    fs::write(rig.path("fsx.toml"), format!("flen = 4194304\n[weights]\n{weights}")).unwrap();
    rig.sh("fsx -f fsx.toml -N 10000 -S 1 -P . mnt/whole");
    rig.unplug("d3");
    rig.sh("fsx -f fsx.toml -N 10000 -S 2 -P . mnt/degraded");
}

#[test]
#[ignore = "needs root, git, rsync, sqlite3, attr and acl"]
fn real_programs_work_and_verify_after_a_remount() {
    let rig = mounted("-o dev");
    trees::populate(&rig.path("source"), 3 * MIB, 1);
    rig.sh("cd source && truncate -s 50M sparse && echo x >>sparse && setfattr -n user.a -v b large && setfacl -m u:nobody:rw large
        setfacl -dm g:daemon:rx nested && mknod null c 1 3 && chown 12:34 'file 3' && chmod 6755 'file 3' && touch -d '1931-02-03 04:05:06.7' 'file 0'");
    // rsync leaves a time alone if it is in the same second as the copy's own.
    rig.sh("find source -newermt 2000-01-01 -exec touch -h -d '2020-02-03 04:05:06.123456789' {} +");
    rig.sh("rsync -aHAXS source/ mnt/rsync && cp -a source mnt/cp && mkdir mnt/tar && tar -C source --format=pax -cf - . | tar -C mnt/tar -xpf -");
    rig.sh(&format!(
        "git init -q origin && cp -r '{}/src' origin && git -C origin add . && git -C origin -c user.name=n -c user.email=n@example.com commit -qm one
        git clone -q --no-local origin mnt/clone && git -C mnt/clone gc -q --aggressive",
        env!("CARGO_MANIFEST_DIR")
    ));
    rig.sh("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(writer, n)'
        for w in 1 2; do { echo .timeout 60000; for n in $(seq 300); do echo \"insert into t values($w, $n);\"; done; } | sqlite3 -bail mnt/db & pids+=($!); done
        for pid in ${pids[@]}; do wait $pid; done");
    rig.sh("cd mnt && unset CARGO_TARGET_DIR && cargo new -q --vcs none hello && cd hello && cargo run -q --offline")
        .says("Hello, world!");

    rig.remount("-o dev");
    ["rsync", "cp", "tar"].iter().for_each(|copy| {
        assert_eq!(trees::manifest(&rig.mnt.join(copy)), trees::manifest(&rig.path("source")), "{copy}")
    });
    assert_eq!(rig.sh("rsync -aHAXSi source/ mnt/rsync && head -c1 mnt/rsync/null && git -C mnt/clone fsck --strict && git -C mnt/clone status -s").out, "");
    assert_eq!(
        rig.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*), sum(n) from t'").out,
        "ok\n600|90300\n"
    );
    rig.sh("mnt/hello/target/debug/hello").says("Hello, world!");
}

pub const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

#[test]
#[ignore = "needs root"]
fn other_users_obey_permissions_and_cannot_command_the_mount() {
    let rig = mounted("-o allow_other,suid");
    rig.sh("cp $REGENFS regenfs && cd mnt && echo secret >private && chmod 600 private && echo x >setuid && chmod 6777 setuid");
    let as_nobody = |line: &str| run(rig.prepared("sh").args(["-c", &format!("{AS_NOBODY} {line}")]));
    for line in ["status mnt", "scrub mnt", "unmount mnt", "add mnt /tmp/never", "reshape --tolerate 1 mnt"] {
        as_nobody(&format!("./regenfs {line}")).exits(1).says("only the owner");
    }
    as_nobody("cat mnt/private").exits(1);
    rig.sh("setfacl -m u:nobody:r mnt/private");
    as_nobody("cat mnt/private").ok().says("secret");
    as_nobody("sh -c 'echo more >>mnt/setuid'").ok();
    assert_eq!(rig.sh("stat -c %a mnt/setuid").out, "777\n");
}

#[test]
#[ignore = "needs root and fuse3"]
fn an_ordinary_user_can_do_the_whole_life_cycle() {
    let rig = Rig::bare(0);
    let life = "./mount.sh --tour && ./mount.sh && echo kept >demo/mnt/file && $REGENFS add demo/mnt demo/disk7 && $REGENFS scrub demo/mnt
        kill -9 $($REGENFS status --json demo/mnt | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p')
        until ! stat -f demo/mnt; do sleep 0.1; done; $REGENFS mount demo/disk? demo/mnt && ./mount.sh --stop && $REGENFS export --to out demo/disk? && cat out/file";
    fs::write(rig.path("life"), life).unwrap();
    // A private /dev/fuse that users may open, as udev would have made it.
    rig.sh(&format!(
        "cp -r '{0}/mount.sh' '{0}/src' $REGENFS . && chown -R nobody . && mkdir dev && unshare -m --propagation private sh -ec '
            mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
            TMPDIR=$PWD REGENFS=$PWD/regenfs {AS_NOBODY} bash -e life'",
        env!("CARGO_MANIFEST_DIR")
    ))
    .says("Every byte is as it was written")
    .says("kept");
}

#[test]
#[ignore = "needs root and fuse3"]
fn mount_a_mounts_a_line_of_fstab_once() {
    let (rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    rig.unplug("d6");
    let top = rig.path("").display().to_string();
    fs::write(
        rig.path("fstab"),
        format!("{top}d1:{top}d[2-6] {top}mnt fuse.regenfs noatime,nofail,_netdev,x-systemd.device-timeout=5 0 0\n"),
    )
    .unwrap();
    // mount(8) gives its helpers no PATH of ours.
    rig.sh("mkdir bin && ln -s $REGENFS bin/regenfs && unshare -m --propagation private sh -ec '
        mount --bind bin /usr/local/bin; mount -a -T fstab; mount -a -T fstab; cp -a mnt copy; findmnt -n mnt | wc -l; umount mnt'")
        .says("1\n");
    assert_eq!(trees::manifest(&rig.path("copy")), expected);
    rig.on_backings("status").exits(3);
}

#[test]
#[ignore = "needs promtool"]
fn the_metrics_pass_promtool() {
    let rig = Rig::bare(0);
    rig.sh(r#"$REGENFS init --no-passphrase 'a"b' 'c\d' $'e\nf' && $REGENFS status --prometheus 'a"b' 'c\d' $'e\nf' >metrics && promtool check metrics <metrics"#);
    assert!(fs::read_to_string(rig.path("metrics")).unwrap().contains("state=\"healthy\"} 1"));

    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/regenfs.rules.yml");
    command("promtool", ["check", "rules", rules]).ok();
    let (metrics, rules) = (fs::read_to_string(rig.path("metrics")).unwrap(), fs::read_to_string(rules).unwrap());
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("regenfs_")) {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name} is no metric");
    }
}

/// The simulator's disks stand in for `Local`, so its own syncs are checked here.
#[test]
#[ignore = "needs strace"]
fn each_shard_and_its_directory_are_synced_before_a_root_names_it() {
    let rig = Rig::new(3, "");
    let traced = rig.sh("strace -f -y -qq -e trace=write,pwrite64,fsync,fdatasync,renameat,renameat2 -e status=successful -o trace $REGENFS repair d1 d2 d3 >/dev/null; cat trace").out;
    for name in &rig.backings {
        let step = |line: &str| {
            let call = line.split_whitespace().nth(1)?.split('(').next()?;
            let target = ["/new-", "/root", "/part-", "/shards-"].into_iter().find(|part| line.contains(part))?;
            line.contains(&format!("/{name}/")).then(|| format!("{}{target} ", call.trim_end_matches(['2', '6', '4'])))
        };
        let steps: Vec<String> = traced.lines().filter_map(step).collect();
        let (root, shard) = (
            ["pwrite/root ", "fdatasync/root "],
            ["write/new- ", "fdatasync/new- ", "renameat/part- ", "fsync/part- "],
        );
        assert!(steps[..2] == root && steps[2] == "fsync/shards- ", "{steps:?}");
        // Both writers may sync the directory that the new part lies in.
        let mut rest: Vec<String> = steps[2..].iter().filter(|step| *step != "fsync/shards- ").cloned().collect();
        let counts = |steps: &[String]| shard.map(|wanted| steps.iter().filter(|step| *step == wanted).count());
        // The first commit has two segments, and that of the history one. Each twin is written beside its first.
        for files in [4, 2] {
            let shards: Vec<String> = rest.drain(..rest.len().min(4 * files)).collect();
            assert!(counts(&shards) == [files; 4] && rest.drain(..rest.len().min(2)).eq(root), "{steps:?}");
            // No step overtakes the one before it.
            assert!((0..shards.len()).all(|len| counts(&shards[..len]).iter().rev().is_sorted()), "{steps:?}");
        }
        assert!(rest.is_empty(), "{steps:?}");
    }
}
