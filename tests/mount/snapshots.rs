//! Snapshots on a real mount.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use serde_json::json;

use crate::rig::{Rig, number};
use crate::tools::{Reaped, wait_until};
use crate::trees::{self, MIB};

fn names(rig: &Rig) -> Vec<String> {
    let listed = rig.regenfs("snapshot list --json mnt").ok().json();
    listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap().to_owned()).collect()
}

fn mounted() -> Rig {
    let rig = Rig::new(4, "");
    rig.mount("");
    rig
}

#[test]
fn a_snapshot_is_durable_read_only_unlisted_and_has_its_own_stable_inode_numbers() {
    let (rig, before) = Rig::filled("", 3 * MIB);
    assert!(!rig.mnt.join(".snapshots").exists());
    rig.sh("echo one > mnt/note");
    assert_eq!(rig.regenfs("snapshot create mnt a").ok().out, "a\n");
    let expected = rig.manifest();
    assert_eq!(expected.len(), before.len() + 1);
    rig.sh("ls mnt/.snapshots; test ! -e mnt/.snapshots/b; $REGENFS snapshot create mnt b; [ \"$(ls mnt/.snapshots | xargs)\" = 'a b' ]");
    let numbers =
        || ["", ".snapshots/a", ".snapshots/b"].map(|top| fs::metadata(rig.mnt.join(top).join("note")).unwrap().ino());
    let known = numbers();
    assert!(known[0] != known[1] && known[1] != known[2] && known[0] != known[2]);
    for change in [
        "echo x >> a/note",
        "echo x > a/new",
        "rm a/note",
        "chmod 0 a/note",
        "mv a/note ../moved",
        "ln a/note ../link",
        "mkdir c",
        "rmdir a",
        "truncate -s0 a/note",
    ] {
        let refused = rig.paste(&format!("cd mnt/.snapshots; {change}"));
        assert!(refused.code != 0, "{change}");
        refused.says("Read-only file system");
    }
    rig.sh("echo two >> mnt/note; sync mnt");
    rig.kill();
    rig.mount("");
    assert_eq!((trees::manifest(&rig.mnt.join(".snapshots/a")), numbers()), (expected.clone(), known));
    rig.sh("$REGENFS snapshot delete mnt b; test ! -e mnt/.snapshots/b; [ \"$(ls mnt/.snapshots)\" = a ]");
    rig.unmount();
    rig.regenfs("snapshot list d2 d4 d6").ok().says("by hand");
    for (flags, to) in [("", "plain"), ("--salvage", "salvaged")] {
        rig.regenfs(&format!("export {flags} --snapshot a --to {to} d1 d2 d3")).ok();
        assert_eq!(fs::read(rig.path(to).join("note")).unwrap(), b"one\n");
    }
    assert_eq!(trees::manifest(&rig.path("plain")), expected);
    rig.regenfs("export --snapshot b --to none d1 d2 d3").exits(1).says("The newest: a");
}

#[test]
fn a_diff_names_each_change_and_a_restore_undoes_it_in_the_kernel_s_caches_too() {
    let rig = mounted();
    rig.sh("cd mnt; mkdir -p d/deep e; for f in gone moved saved written mode same d/deep/f e/kept; do echo $f > $f; done; ln written e/twin");
    fs::write(rig.mnt.join("large"), trees::random(20 * MIB, 1)).unwrap();
    rig.regenfs("snapshot create mnt s").ok();
    let (expected, mut open) = (rig.manifest(), fs::File::open(rig.mnt.join("written")).unwrap());
    rig.sh("cd mnt; rm gone large; mv moved e/here; echo new > t; mv t saved; echo more >> written; chmod 600 mode; mv d D; touch added; ln same x; rm x");
    let told = |path: &str, change: &str| json!({"path": path, "change": change});
    let renamed = |path: &str, from: &str| json!({"path": path, "change": "renamed", "from": from});
    let changes = json!([
        renamed("D", "d"),
        told("added", "added"),
        renamed("e/here", "moved"),
        told("e/twin", "modified"),
        told("gone", "removed"),
        told("large", "removed"),
        told("mode", "modified"),
        told("saved", "modified"),
        told("written", "modified"),
    ]);
    assert_eq!(rig.regenfs("snapshot diff --json mnt s").ok().json(), changes);
    let changed = rig.manifest();
    assert!(!rig.mnt.join("gone").exists());
    let used =
        number(&rig.wait_status("the deletion", |status| number(&status["bytes_snapshots"]) >= 20e6)["bytes_used"]);
    rig.regenfs("snapshot restore mnt s").ok().says("undoes this");
    let mut text = String::new();
    open.read_to_string(&mut text).unwrap();
    assert_eq!((rig.manifest(), &text[..]), (expected.clone(), "written\n"));
    assert!(number(&rig.status()["bytes_used"]) < used + 1e5);
    let undo = names(&rig).pop().unwrap();
    assert_eq!(rig.regenfs(&format!("snapshot diff --json mnt s {undo}")).ok().json(), changes);
    rig.regenfs(&format!("snapshot restore mnt {undo}")).ok();
    assert_eq!(rig.manifest(), changed);
    rig.sh("$REGENFS snapshot restore mnt s d/deep/f $PWD/mnt/gone; cp mnt/.snapshots/s/large mnt; cd mnt; cmp d/deep/f D/deep/f; test -e gone -a -e added");
    rig.sync();
    assert!(number(&rig.status()["bytes_used"]) < used + 1e5);
    drop(open);
    rig.regenfs(&format!("snapshot delete mnt {}", names(&rig).join(" "))).ok();
    rig.wait_status("the space", |status| status["bytes_snapshots"] == 0);
    rig.remount("");
    assert_eq!(fs::read(rig.mnt.join("large")).unwrap(), trees::random(20 * MIB, 1));
}

#[test]
fn what_a_mapping_writes_into_a_snapshot_does_not_stay() {
    let rig = mounted();
    rig.sh("echo true > mnt/file; $REGENFS snapshot create mnt s");
    let path = rig.mnt.join(".snapshots/s/file");
    // A kernel that sends each `open` refuses this already.
    if let Ok(file) = fs::File::options().read(true).write(true).open(&path) {
        use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
        // SAFETY: the mapping is new, has a page of the file behind it, and is used nowhere else.
        unsafe {
            let mapped =
                mmap(std::ptr::null_mut(), 5, ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED, &file, 0).unwrap();
            mapped.cast::<u8>().write(b'X');
            munmap(mapped, 5).unwrap();
        }
        assert!(file.sync_all().is_err());
    }
    wait_until("the true bytes", || fs::read(&path).unwrap() == b"true\n");
}

#[test]
fn a_directory_of_the_user_s_own_keeps_its_name() {
    let rig = mounted();
    rig.sh("mkdir mnt/.snapshots; echo mine > mnt/.snapshots/file; $REGENFS snapshot create mnt s");
    rig.regenfs("snapshot list mnt").ok().says(".snapshots.1");
    rig.sh("cd mnt; [ \"$(ls -A . .snapshots | xargs)\" = '.: .snapshots .snapshots: file' ]; cmp .snapshots/file .snapshots.1/s/.snapshots/file");
    rig.sh("cd mnt; mv .snapshots mine; test -d .snapshots/s; test ! -e .snapshots.1; mv -T mine .snapshots; test -f .snapshots/file -a -d .snapshots.1/s");
}

#[test]
fn slips_are_refused_and_change_nothing() {
    let rig = mounted();
    rig.sh("mkdir mnt/d; echo x > mnt/d/f; $REGENFS snapshot create mnt s; rm -r mnt/d; touch mnt/d");
    for name in ["a/b", "..", "''", "$'a\\e[2J'", "$'\\xff'", &"x".repeat(256)] {
        rig.paste(&format!("regenfs snapshot create mnt {name}")).exits(2).says("cannot be the name");
    }
    rig.regenfs("snapshot create mnt s").exits(1).says("already");
    rig.regenfs("snapshot delete mnt s t").exits(1).says("no snapshot named t");
    rig.regenfs("snapshot restore mnt s d absent").exits(1).says("no absent");
    rig.regenfs("snapshot restore mnt s ../d").exits(1).says("no ../d");
    rig.regenfs("snapshot restore mnt s d/f").exits(1).says("no directory any more");
    for slip in [
        "regenfs snapshot restore mnt s ''",
        "regenfs snapshot restore mnt s /",
        "mkdir mnt/e; cd mnt/e; regenfs snapshot restore $OLDPWD/mnt s .",
    ] {
        rig.paste(slip).exits(2).says("the whole pool");
    }
    rig.regenfs("snapshot schedule mnt --keep minutely=1").exits(2).says("hourly=24");
    rig.remount("--read-only");
    rig.regenfs("snapshot create mnt").exits(1).says("read-only");
    assert!(names(&rig) == ["s"] && rig.mnt.join("d").is_file());
}

#[test]
fn the_schedule_is_stored_in_the_pool_and_takes_its_first_snapshot_at_once() {
    let rig = mounted();
    rig.regenfs("snapshot schedule mnt").ok().says("is off");
    rig.sh("echo x > mnt/file; $REGENFS snapshot schedule mnt --keep daily=7");
    assert_eq!(rig.regenfs("snapshot list --json mnt").json()[0]["scheduled"], true);
    rig.remount("");
    rig.regenfs("snapshot schedule mnt").ok().says("daily=7");
    rig.regenfs("snapshot schedule mnt --off").ok().says("is off");
    assert_eq!(names(&rig).len(), 1);
}

#[test]
fn repair_scrub_and_reshape_cover_what_only_a_snapshot_holds() {
    let (rig, expected) = Rig::filled("", 6 * MIB);
    rig.sh("$REGENFS snapshot create mnt s; find mnt -mindepth 1 -delete; sync mnt");
    rig.regenfs("reshape --yes --code mbr -k 3 mnt").ok();
    rig.unmount();
    trees::empty(&rig.path("d1"));
    trees::shards(&rig.path("d2")).iter().for_each(|shard| trees::flip(shard, 0.5));
    rig.on_backings("scrub").ok();
    rig.regenfs("mount --read-only d1 d2 d3 mnt").ok();
    rig.adopt();
    assert_eq!(trees::manifest(&rig.mnt.join(".snapshots/s")), expected);
}

#[test]
#[ignore = "needs sqlite3"]
fn a_snapshot_taken_while_sqlite_writes_holds_a_sound_database() {
    let rig = mounted();
    for mode in ["delete", "wal"] {
        rig.sh(&format!("mkdir mnt/{mode}; sqlite3 mnt/{mode}/db 'pragma journal_mode={mode}; create table t(a); create index i on t(a)'"));
        let mut writer =
            Reaped(rig.prepared("sqlite3").arg(format!("mnt/{mode}/db")).stdin(Stdio::piped()).spawn().unwrap());
        let mut input = writer.0.stdin.take().unwrap();
        let line = b"insert into t select randomblob(300) from generate_series(1, 50);\n";
        let feeder = std::thread::spawn(move || while input.write_all(line).is_ok() {});
        let mut counts = Vec::new();
        while counts.len() < 8 {
            let name = rig.regenfs("snapshot create mnt").ok().out;
            let copy = format!("rm -rf copy; cp -r mnt/.snapshots/{}/{mode} copy", name.trim());
            let answer =
                rig.sh(&format!("{copy}; sqlite3 copy/db 'pragma integrity_check; select count(*) from t'")).out;
            let count: u64 = answer.strip_prefix("ok\n").unwrap_or_else(|| panic!("{answer}")).trim().parse().unwrap();
            assert!(count.is_multiple_of(50) && writer.0.try_wait().unwrap().is_none());
            counts.push(count);
            counts.dedup();
        }
        drop(writer);
        feeder.join().unwrap();
    }
}

#[test]
#[ignore = "needs smbd and smbclient"]
fn samba_shows_them_as_previous_versions() {
    let rig = mounted();
    rig.sh("mkdir mnt/d; echo old > mnt/d/file");
    let name = rig.regenfs("snapshot create mnt").ok().out;
    rig.sh("echo new > mnt/d/file; $REGENFS snapshot create mnt named");
    let recipe = include_str!("../../docs/snapshots.md").split("```ini\n").nth(1).unwrap().split("```").next().unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let state = rig.path("samba").display().to_string();
    let places =
        ["private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir"];
    let settings = format!(
        "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\ndisable netbios = yes\nload printers = no\n\
         multicast dns register = no\nmap to guest = bad user\nguest account = root\nguest ok = yes\nlog file = {state}/log\n{}{}",
        places.map(|place| format!("{place} = {state}\n")).concat(),
        recipe.replace("/srv/pool", rig.mnt.to_str().unwrap()),
    );
    fs::create_dir(&state).and_then(|()| fs::write(rig.path("smb.conf"), settings)).unwrap();
    // It ends, with its children, when its input does.
    let mut server = rig
        .prepared("/usr/sbin/smbd")
        .args(["-F", "-s"])
        .arg(rig.path("smb.conf"))
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let client = |line: &str| rig.paste(&format!("smbclient -s smb.conf -N -p {port} //127.0.0.1/pool -c '{line}'"));
    wait_until("smbd", || client("ls").code == 0);
    let version = format!("@GMT-{}", name.trim().trim_end_matches('Z').replace('-', ".").replace('T', "-"));
    client("allinfo d/file").ok().says(&version);
    client(&format!("get {version}/d/file before; get d/file now")).ok();
    drop(server.stdin.take());
    server.wait().unwrap();
    assert_eq!(["before", "now"].map(|name| fs::read_to_string(rig.path(name)).unwrap()), ["old\n", "new\n"]);
}
