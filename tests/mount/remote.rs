//! Backings behind `ssh`. Here a script of that name runs the far end as a child; `servers` has the real one.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// Like ssh, it joins its words and hands them to a shell. `HOST.sh` may stand in for a host.
const SSH: &str = r#"#!/bin/bash
while [[ $1 != -- ]]; do shift; done
host=$(dirname "$0")/../$2
shift 2
echo $$ >"$host.pid"
[[ -e $host.sh ]] && exec bash "$host.sh" "$*"
exec sh -c "exec $*"
"#;

/// Backing i is the directory di on the host hi.
pub fn over_ssh(count: usize) -> Rig {
    let mut rig = Rig::bare(count);
    fs::create_dir(rig.path("bin")).unwrap();
    // Written by another process, since a file that we had open could not be run while a child of ours holds it.
    run(rig.prepared("sh").args(["-c", "printf %s \"$0\" >bin/ssh", SSH])).ok();
    fs::set_permissions(rig.path("bin/ssh"), fs::Permissions::from_mode(0o755)).unwrap();
    std::os::unix::fs::symlink(binary(), rig.path("bin/regenfs")).unwrap();
    rig.environment.push(("PATH".into(), format!("{}:{}", rig.path("bin").display(), std::env::var("PATH").unwrap())));
    rig.backings = (1..=count).map(|i| format!("ssh://me@h{i}:22{}", rig.path(&format!("d{i}")).display())).collect();
    rig
}

fn far_end(rig: &Rig, host: &str) -> u32 {
    fs::read_to_string(rig.path(&format!("{host}.pid"))).unwrap().trim().parse().unwrap()
}

#[test]
fn local_and_ssh_backings_mix_in_one_pool() {
    let mut rig = over_ssh(6);
    rig.backings[0] += "/it's;$(touch${IFS}pwned)*%41";
    rig.backings[3..].clone_from_slice(&["d4".into(), "d5".into(), "d6".into()]);
    let rig = rig.init("");
    crate::codes::stores_reads_and_rebuilds(&rig, 3, |url| trees::empty(url.split_once(":22").unwrap().1.as_ref()));
    assert!(rig.path("d1/it's;$(touch${IFS}pwned)*%41/label0").exists() && !rig.path("pwned").exists());
    rig.regenfs(&format!("status {}", rig.backings.join(":"))).ok();
}

#[test]
fn every_role_is_rebuilt_at_the_bandwidth_of_the_papers_counted_on_the_pipes() {
    for (flags, lost, most) in [("", 1, 1.8), ("--code mbr -d 4", 1, 1.1), ("--code mbcr", 2, 1.1)] {
        let rig = over_ssh(6).init(flags);
        let expected = rig.fill(24 * MIB);
        rig.unmount();
        (1..=lost).for_each(|i| trees::empty(&rig.path(&format!("d{i}"))));
        (1..=6).for_each(|i| {
            fs::write(
                rig.path(&format!("h{i}.sh")),
                format!("sh -c \"$1\" | tee -a {}/{i}", rig.path("pipes").display()),
            )
            .unwrap()
        });
        fs::create_dir(rig.path("pipes")).unwrap();
        rig.on_backings("repair").ok();
        let ratio = trees::bytes_in(&rig.path("pipes")) as f64 / (lost * trees::bytes_in(&rig.path("d1"))) as f64;
        println!("{flags}: {ratio:.3} bytes received for each one rebuilt");
        assert!(ratio > 0.8 && ratio <= most);
        rig.check_without(&rig.backings[3..], &expected);
    }
}

#[test]
fn a_far_end_that_dies_hangs_or_babbles_costs_programs_nothing() {
    let rig = over_ssh(6).init("");
    rig.fill(3 * MIB);
    let write = |name: &str, harm: &dyn Fn()| {
        use std::io::Write;
        let (mut file, bytes) = (fs::File::create(rig.mnt.join(name)).unwrap(), trees::random(12 * MIB, 3));
        file.write_all(&bytes[..6 * MIB]).unwrap();
        harm();
        file.write_all(&bytes[6 * MIB..]).and_then(|()| file.sync_all()).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert!(fs::read(rig.mnt.join(name)).unwrap() == bytes);
    };
    write("killed", &|| signal(far_end(&rig, "h1"), Signal::KILL));
    rig.wait_state("healthy");

    fs::write(rig.path("h2.sh"), "echo regenfs serve 1; exec cat /dev/urandom").unwrap();
    write("babbling", &|| signal(far_end(&rig, "h2"), Signal::KILL));
    rig.wait_status("the garbage to be named", |status| {
        rig.backing(status, &rig.backings[1])["note"].as_str().unwrap().contains("garbage")
    });
    fs::remove_file(rig.path("h2.sh")).unwrap();

    write("hung", &|| signal(far_end(&rig, "h3"), Signal::STOP));
    rig.wait_backing(&rig.backings[2], "failing");
    signal(far_end(&rig, "h3"), Signal::CONT);
    rig.wait_state("healthy");
    let expected = rig.manifest();
    rig.unmount();
    rig.check_without(&rig.backings[3..], &expected);
}

#[test]
fn a_helper_that_sends_a_false_projection_is_named_and_the_result_is_right() {
    for (backings, flags) in [(6, ""), (7, "-k 3 -d 4")] {
        let rig = over_ssh(backings).init(flags);
        let expected = rig.fill(8 * MIB);
        rig.unmount();
        trees::empty(&rig.path("d1"));
        trees::shards(&rig.path("d2"))
            .iter()
            .for_each(|shard| (0..12).for_each(|i| trees::flip(shard, f64::from(i) / 12.0)));
        rig.mount("");
        let status = rig.wait_state("healthy");
        let named: Vec<&String> =
            rig.backings.iter().filter(|url| rig.backing(&status, url)["corrupt_found"] != 0).collect();
        assert_eq!(named, [&rig.backings[1]]);
        rig.regenfs("scrub mnt").ok();
        rig.unmount();
        rig.check_without(&rig.backings[3..], &expected);
    }
}

#[test]
fn commands_without_a_mount_wait_for_backings_that_are_slow_to_wake() {
    let rig = over_ssh(6);
    let drowsy =
        |hosts: &[u8]| hosts.iter().for_each(|i| _ = rig.sh(&format!("echo 'sleep 4; sh -c \"$1\"' >h{i}.sh")));
    drowsy(&[6]);
    rig.on_backings("init --no-passphrase").ok();
    rig.sh("rm h6.sh && mkdir old && cp -a d1 d2 d3 old");
    let expected = rig.fill(MIB);
    rig.unmount();
    rig.sh("rm -r d1 d2 d3 && mv old/* .");
    drowsy(&[4, 5, 6]);
    rig.on_backings("export --to out unplugged").ok().says("unplugged");
    assert_eq!(trees::manifest(&rig.path("out")), expected);
}

#[test]
fn export_outlasts_a_link_that_drops() {
    let rig = over_ssh(6).init("");
    let expected = rig.fill(12 * MIB);
    rig.unmount();
    fs::write(rig.path("h1.sh"), "rm \"$0\"; exec stdbuf -o0 head -c 2000000 < <(sh -c \"$1\")").unwrap();
    rig.regenfs(&format!("export --to out {}", rig.backings[..3].join(" "))).ok();
    assert_eq!(trees::manifest(&rig.path("out")), expected);
    assert!(!rig.path("h1.sh").exists());
}

#[test]
fn what_keeps_ssh_from_working_is_named() {
    let rig = over_ssh(3);
    for (far_end, cause) in [
        ("PATH=/nowhere /bin/sh -c \"$1\"", "regenfs is not installed"),
        ("echo Host key verification failed. >&2; exit 255", "host key"),
        ("echo Welcome!; sh -c \"$1\"", "login scripts"),
        ("echo regenfs serve 9; cat", "another version"),
        ("echo This service allows sftp connections only.; exit 1", "only SFTP"),
        ("echo exec request failed on channel 0 >&2; exit 255", "only SFTP"),
    ] {
        fs::write(rig.path("h2.sh"), far_end).unwrap();
        rig.on_backings("init --no-passphrase").exits(1).says("h2").says(cause);
        assert!(!rig.path("d1").exists());
    }
    rig.regenfs("init --no-passphrase a b ssh://-oProxyCommand=id/c").exits(2).says("no ssh address");
    rig.regenfs("init --no-passphrase a b ftp://h/c").exits(2).says("no kind of backing");
}
