//! What `snapshot restore` may change, and who hears of it.

use std::fs;
use std::mem::MaybeUninit;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::rig::Rig;
use crate::salvage::{destroy, metadata, segments};
use crate::trees::{self, MIB};

/// Mounted. The file `dir/file` is lost, in the live tree and in the snapshot `s`, and `dir/small` is not.
fn with_a_lost_file() -> Rig {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh("mkdir mnt/dir");
    fs::write(rig.mnt.join("dir/file"), trees::random(MIB, 1)).unwrap();
    rig.remount("");
    let doomed: Vec<_> = segments(&rig).into_iter().filter(|segment| !metadata(&rig).contains(segment)).collect();
    rig.sh("echo old >mnt/dir/small; $REGENFS snapshot create mnt s");
    rig.unmount();
    destroy(&rig, &doomed);
    rig.mount("");
    rig.regenfs("scrub mnt").exits(4).says("dir/file");
    rig
}

#[test]
fn a_file_that_can_be_read_never_gives_way_to_a_lost_one() {
    for change in ["rm -r dir; mkdir dir", "mv dir aside; mkdir dir", "mv dir/file dir/bad", "rm dir/file"] {
        for path in ["", "dir", "dir/file"] {
            let rig = with_a_lost_file();
            rig.sh(&format!("cd mnt; {change}; echo good >dir/file; echo new >dir/small"));
            rig.regenfs(&format!("snapshot restore mnt s {path}")).exits(4).says("dir/file");
            assert_eq!(fs::read(rig.mnt.join("dir/file")).unwrap(), b"good\n", "{change}, {path}");
            assert_eq!(
                fs::read(rig.mnt.join("dir/small")).unwrap(),
                if path == "dir/file" { b"new\n" } else { b"old\n" }
            );
        }
    }
}

#[test]
fn a_file_that_took_a_lost_one_s_name_is_not_reverted_through_its_old_name() {
    for give in ["mv", "ln -f"] {
        let rig = with_a_lost_file();
        rig.sh(&format!("cd mnt/dir; echo good >small; {give} small file"));
        rig.regenfs("snapshot restore mnt s dir").exits(4).says("dir/file");
        assert_eq!(rig.sh("cat mnt/dir/file mnt/dir/small").out, "good\nold\n", "{give}");
    }
}

#[test]
fn a_salvage_does_not_forget_that_a_snapshot_s_file_is_lost() {
    let rig = Rig::new(6, "");
    rig.mount("");
    fs::write(rig.mnt.join("file"), trees::random(MIB, 1)).unwrap();
    rig.regenfs("snapshot create mnt s").ok();
    rig.remount("");
    for doomed in segments(&rig).into_iter().filter(|segment| !metadata(&rig).contains(segment)) {
        let spoil = "dd if=/dev/zero of=$f bs=4k seek=10 count=20 conv=notrunc";
        rig.sh(&format!("for f in d?/{}; do {spoil}; done", doomed.display()));
    }
    rig.sh("rm mnt/file; echo good >mnt/file");
    rig.regenfs("scrub mnt").exits(4).says(".snapshots/s/file");
    rig.remount("");
    let before = metadata(&rig);
    rig.sh("echo z >mnt/z; $REGENFS snapshot create mnt t");
    let tree: Vec<_> = metadata(&rig).into_iter().filter(|segment| !before.contains(segment)).take(2).collect();
    rig.sh("rm mnt/z");
    rig.unmount();
    destroy(&rig, &tree);
    rig.on_backings("repair --salvage").says("made anew");
    rig.mount("");
    rig.regenfs("snapshot restore mnt s file").exits(4).says("could not be restored");
    assert_eq!(fs::read(rig.mnt.join("file")).unwrap(), b"good\n");
}

#[test]
fn a_lost_file_that_is_brought_back_is_named() {
    let rig = with_a_lost_file();
    rig.sh("mv mnt/dir/file mnt/dir/other; rm mnt/dir/other; echo good >mnt/dir/other");
    rig.regenfs("snapshot restore mnt s dir").exits(4).says("dir/file");
    assert!(trees::size_of(&rig.mnt.join("dir/file")) == MIB as u64 && rig.mnt.join("dir/other").exists());
}

#[test]
fn a_restore_changes_no_file_outside_its_path() {
    for (before, after, path) in
        [("ln p/a p/b", "mv p/b q/b", "p"), ("ln p/a q/b", ":", "p"), ("ln p/a q/b", ":", "p/a")]
    {
        let rig = Rig::new(3, "");
        rig.mount("");
        rig.sh(&format!(
            "cd mnt; mkdir p q; echo old >p/a; {before}; $REGENFS snapshot create . s; {after}; echo new >q/b"
        ));
        rig.regenfs(&format!("snapshot restore mnt s {path}")).ok();
        assert_eq!(rig.sh("cat mnt/p/a mnt/q/b").out, "old\nnew\n", "{before}; {after}");
        rig.sh("test ! -e mnt/.snapshots/s/p/b -o mnt/p/a -ef mnt/p/b");
    }
}

#[test]
fn programs_that_watch_files_hear_of_a_restore() {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh("cd mnt; mkdir dir; echo old | tee dir/changed dir/deleted dir/same; $REGENFS snapshot create . s; echo new | tee dir/changed dir/added; rm dir/deleted");
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    let paths = ["dir", "dir/changed", "dir/added"];
    let watches = paths.map(|path| {
        inotify::add_watch(&watcher, rig.mnt.join(path), WatchFlags::MODIFY | WatchFlags::DELETE_SELF).unwrap()
    });
    rig.regenfs("snapshot restore mnt s dir").ok();
    let (mut buffer, mut heard) = ([MaybeUninit::uninit(); 4096], Vec::new());
    let mut events = inotify::Reader::new(&watcher, &mut buffer);
    while let Ok(event) = events.next() {
        let path = paths[watches.iter().position(|&watch| watch == event.wd()).unwrap()];
        let name = event.file_name().map_or("", |name| name.to_str().unwrap());
        let words = [(ReadFlags::MODIFY, "modify"), (ReadFlags::DELETE_SELF, "delete")].into_iter();
        heard.extend(
            words.filter(|(flag, _)| event.events().contains(*flag)).map(|(_, word)| format!("{word} {path}:{name}")),
        );
    }
    heard.sort();
    heard.dedup();
    assert_eq!(
        heard,
        ["delete dir/added:", "modify dir/changed:", "modify dir:", "modify dir:changed", "modify dir:deleted"]
    );
    assert_eq!(rig.regenfs("snapshot diff mnt s").ok().out, "");
}
