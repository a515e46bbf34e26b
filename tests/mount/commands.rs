//! Living with a pool: keys, export, events, boot and output.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

#[test]
fn passwd_rewrites_no_data_and_names_the_backing_that_was_absent() {
    let (rig, expected) = Rig::filled("", MIB);
    rig.sh("echo one >one && echo two >two");
    rig.unmount();
    rig.sh("for d in d1 d2 d3; do cp -a $d $d.old; done");
    let shards =
        || trees::shards(&rig.path("d1")).iter().map(|shard| shard.metadata().unwrap().ino()).collect::<Vec<_>>();
    let before = shards();
    rig.on_backings("passwd --key-memory 1M --new-passfile one").ok();
    rig.try_mount("").exits(5);
    rig.regenfs("mount d1.old d2.old d3.old d4 mnt").exits(5);

    rig.unplug("d6");
    rig.on_backings("passwd --passfile two --new-passfile two").exits(5);
    rig.on_backings("passwd --passfile one --new-passfile two").ok().says("/d6").says("old passphrase");
    rig.plug("d6");
    assert_eq!(shards(), before);
    let status = rig.on_backings("status --json --passfile two").exits(3).json();
    assert!(status["can_lose"] == 2 && rig.backing(&status, "d6")["state"] == "stale", "{status}");
    rig.try_mount("--passfile one").exits(5);
    rig.mount("--passfile two");
    rig.wait_state("healthy");
    rig.unmount();
    rig.regenfs("status --passfile two d4 d5 d6").exits(3);
    rig.on_backings("passwd --passfile two --remove").ok();
    rig.check_without(&["d1", "d2", "d3"], &expected);
}

#[test]
fn a_passwd_that_is_cut_short_at_any_file_leaves_a_passphrase_that_works() {
    let rig = Rig::bare(3);
    rig.sh("echo old >old && echo new >new && $REGENFS init --passfile old --key-memory 1M d1 d2 d3 && $REGENFS repair --passfile old d1 d2 d3");
    rig.sh("mkdir before after && cp -a d? before && $REGENFS passwd --passfile old --new-passfile new d1 d2 d3 && cp -a d? after");
    // The files in the order in which `passwd` writes them.
    let written: Vec<String> =
        ["label1", "root[01]", "label0"].iter().flat_map(|file| (1..=3).map(move |i| format!("d{i}/{file}"))).collect();
    for count in 0..=written.len() {
        rig.sh(&format!(
            "rm -r d? && cp -a before/d? . && cd after && cp --parents /dev/null {} ..",
            written[..count].join(" ")
        ));
        let passphrase = if count <= 3 { "old" } else { "new" };
        rig.on_backings(&format!("repair --passfile {passphrase}")).ok();
        rig.on_backings(&format!("status --passfile {}", if count <= 3 { "new" } else { "old" })).exits(5);
    }
}

#[test]
fn export_keeps_links_holes_modes_times_and_attributes_and_writes_nothing_to_the_backings() {
    let (rig, _) = Rig::filled("", 5 * MIB);
    rig.sh("cd mnt && truncate -s 64M sparse && echo end >>sparse && mkfifo fifo && ln -s ../../outside nested/escape && chmod 500 nested/deeper");
    rustix::fs::setxattr(rig.mnt.join("large"), "user.note", b"kept", rustix::fs::XattrFlags::empty()).unwrap();
    let expected = rig.manifest();
    rig.unmount();
    let before = rig.fingerprint();
    rig.regenfs("export --to out d2 d4 d6").ok();
    assert_eq!((trees::manifest(&rig.path("out")), rig.fingerprint()), (expected, before));
    assert!(rig.path("out/sparse").metadata().unwrap().blocks() < 100);
    assert_eq!(rustix::fs::getxattr(rig.path("out/large"), "user.note", &mut [0u8; 9][..]), Ok(4));

    rig.regenfs("export --to part --path /nested/hard d1 d2 d3").ok();
    assert_eq!(trees::files(&rig.path("part")), [rig.path("part/nested/hard")]);
    rig.regenfs("export --to out d1 d2 d3").exits(1).says("not empty");
    rig.regenfs("export --to d1/in d1 d2 d3").exits(2).says("inside the backing");
    rig.regenfs("export --to none --path ../x d1 d2 d3").exits(1).says("there is no");
    rig.regenfs("export --to none d1 d2").exits(4);
    assert!(!rig.path("none").exists());
    rig.sh("chmod -R u+w out");
}

#[test]
fn export_saves_what_it_can_and_lists_the_rest() {
    let (rig, bytes) = crate::damage::beyond_repair();
    rig.on_backings("export --to out").exits(4).says("nested/doomed");
    let saved = fs::read(rig.path("out/nested/doomed")).unwrap();
    let lost: Vec<&[u8]> =
        saved.chunks(4096).zip(bytes.chunks(4096)).filter(|(saved, true_)| saved != true_).map(|pair| pair.0).collect();
    assert!(saved.len() == bytes.len() && (1..25).contains(&lost.len()) && lost.concat().iter().all(|&byte| byte == 0));
    assert!(fs::read(rig.path("out/large")).unwrap() == trees::random(MIB, 1));
}

#[test]
fn odd_paths_work_and_stay_text_in_tables_json_metrics_and_events() {
    let rig = Rig::bare(0);
    let names = ["with space/", "café:[x]", "link", "$(touch pwned)\"\n\x1b[31m"].map(OsStr::new);
    let all = [&names[..], &[OsStr::from_bytes(b"bytes\xff")]].concat();
    rig.sh("mkdir real && ln -s real link");
    run(rig.prepared(binary()).args(["init", "--no-passphrase"]).args(&all)).ok();
    let hook = format!(
        "printf '%s|%s|%s\\0' \"$REGENFS_STATE\" \"$REGENFS_BACKING\" \"$REGENFS_BACKING_STATE\" >>'{}'",
        rig.path("events").display()
    );
    run(rig.prepared(binary()).args(["mount", "--on-event", &hook]).args(&all).arg("./mnt/")).ok();
    rig.adopt();
    let (status, odd) = (rig.status(), names[3].to_str().unwrap());
    assert!(["with space", "café:[x]", "link", odd].iter().all(|name| rig.backing(&status, name)["state"] == "ok"));
    for flag in ["", "--prometheus"] {
        let shown = rig.regenfs(&format!("status {flag} mnt")).ok().says("café:[x]").says("pwned").out;
        assert!(!shown.contains('\x1b') && !shown.contains("\"\n"), "{shown}");
    }
    rig.unplug(odd);
    let event = format!("degraded|{}|missing\0", rig.path(odd).display());
    wait_until("the event", || fs::read_to_string(rig.path("events")).is_ok_and(|events| events == event));
    assert!(!rig.path("pwned").exists() && !std::path::Path::new("/pwned").exists());
    assert!(fs::read_to_string(status["log"].as_str().unwrap()).unwrap().contains("is missing"));
}

#[test]
fn the_arguments_that_fstab_gives_mount_a_degraded_pool_from_a_list_or_a_glob() {
    let (rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    rig.unplug("d2");
    for (source, options) in [
        ("./d[1-6]", "ro,noatime,nofail,_netdev,x-systemd.automount"),
        ("./d1:d2:d3:d4:d5:d6", "rw,nodev,nosuid,spare_after=1h"),
    ] {
        rig.regenfs(&format!("{source} mnt -o {options}")).ok().says("/d2");
        rig.adopt();
        assert_eq!((rig.manifest(), rig.status()["state"].clone()), (expected.clone(), "degraded".into()));
        assert_eq!(fs::write(rig.mnt.join("new"), b"").is_ok(), options.starts_with("rw"));
        rig.unmount();
    }
}

#[test]
fn in_the_foreground_it_tells_systemd_when_it_serves_and_keeps_its_key_to_itself() {
    let rig = Rig::bare(3);
    rig.sh("echo hunter2 >key && $REGENFS init --passfile key d1 d2 d3");
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut command = rig.prepared(binary());
    command
        .args("mount --foreground --passfile key d1 d2 d3 mnt".split(' '))
        .env("NOTIFY_SOCKET", rig.path("notify"))
        .env("RUST_LOG", "trace");
    let mut daemon = Reaped(command.stderr(fs::File::create(rig.path("log")).unwrap()).spawn().unwrap());
    let mut message = [0; 64];
    assert_eq!(systemd.recv(&mut message).map(|len| &message[..len]).unwrap(), b"READY=1");
    fs::write(rig.mnt.join("file"), b"served").unwrap();
    let limits = fs::read_to_string(format!("/proc/{}/limits", daemon.0.id())).unwrap();
    assert!(limits.lines().any(|line| line.split_whitespace().eq("Max core file size 0 0 bytes".split(' '))));
    rig.unmount();
    assert!(daemon.0.wait().unwrap().success());
    let log = fs::read_to_string(rig.path("log")).unwrap();
    assert!(log.contains("is mounted on") && !log.contains("hunter2"));
}

#[test]
fn watching_through_a_pipe_prints_each_change_without_escapes() {
    let (rig, _) = Rig::filled("", MIB);
    let _watching = Reaped(
        rig.prepared(binary())
            .args(["status", "--watch", "mnt"])
            .stdout(fs::File::create(rig.path("view")).unwrap())
            .spawn()
            .unwrap(),
    );
    let view = || fs::read_to_string(rig.path("view")).unwrap();
    wait_until("the first view", || view().starts_with("healthy: Your data is safe"));
    rig.unplug("d2");
    wait_until("the next view", || view().contains("\ndegraded: "));
    assert!(!view().contains('\x1b'));
}

#[test]
fn bench_names_the_simd_path_and_each_code() {
    Rig::bare(0)
        .regenfs("bench")
        .ok()
        .says("SIMD path: ")
        .says("encode")
        .says("decode")
        .says("repair")
        .says("clay")
        .says("secrecy=1");
}

#[test]
fn every_metric_that_was_released_is_still_there() {
    let rig = Rig::new(3, "");
    let metrics = rig.on_backings("status --prometheus").ok().out;
    let released = "state can_lose data_lost lost_files format comparing rolled_back key_epoch rotating used_bytes logical_bytes \
        compression snapshots snapshots_bytes free_bytes last_scrub_timestamp_seconds repair_remaining_bytes \
        repair_rebuilt_bytes_total repair_read_bytes_total repair_transferred_bytes_total format_1_segments backing_used_bytes \
        backing_free_bytes backing_corrupt_total backing_io_errors_total backing_state";
    for name in released.split_whitespace() {
        assert!(metrics.contains(&format!("# TYPE regenfs_{name} ")), "{name}");
    }
}
