//! Snapshots in situations that the simulator's histories do not reach.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::fixtures::{
    MIB, contents, copy_of, delete, fill, lose, make, many_files, plain, pool, segment_of, segments,
};
use crate::costs::take_usage;
use crate::model::Op;
use crate::scheduler;
use crate::{model, released, rig, saved};
use regenfs_engine::base::clock;
use regenfs_engine::base::error::Error;
use regenfs_engine::code::Request;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{self, Change, Fs, Ino, Rename, Stale};
use regenfs_engine::pool::{Purpose, Settings};
use regenfs_engine::service::Service;
use regenfs_engine::store::{Naming, Snapshot};

const HOUR: Duration = Duration::from_secs(3600);

pub fn take(fs: &Fs, name: &str) -> Snapshot {
    fs.take_snapshot(Naming::As(name)).unwrap();
    fs.store().snapshots.list().unwrap().last().unwrap().clone()
}

fn read(fs: &Fs, path: &str) -> Vec<u8> {
    fs.read(model::find(fs, path).unwrap(), 0, 8 << 20).unwrap().to_vec()
}

fn changes(fs: &Fs, old: &Snapshot) -> Vec<(String, Change)> {
    rig::changes_since(fs, old)
        .unwrap()
        .into_iter()
        .map(|told| (told.path.into_string().unwrap(), told.change))
        .collect()
}

fn rest(service: &Service, time: Duration) {
    rig::run_until(service, time, || false);
}

#[test]
fn deleting_a_snapshot_frees_what_its_size_said_in_any_order() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2], [1, 2, 0]] {
        let (_, service) = pool(plain(4), 64);
        let (fs, mut taken) = (service.fs(), Vec::new());
        // Each file is in the snapshots that its name lists.
        for (made, deleted) in
            [(&["0", "01", "012"][..], &["0"][..]), (&["1", "12"], &["1", "01"]), (&["2"], &["2", "12", "012"])]
        {
            made.iter().for_each(|name| _ = make(fs, name, &vec![7; MIB]).unwrap());
            taken.push(take(fs, &taken.len().to_string()));
            deleted.iter().for_each(|name| delete(fs, name).unwrap());
        }
        fs.store().commit().unwrap();
        let sizes = || fs.store().snapshots.list_with_sizes().unwrap();
        assert_eq!(sizes().iter().map(|(_, bytes)| bytes >> 20).collect::<Vec<_>>(), [1, 1, 1]);
        for id in order.map(|i| taken[i].id) {
            let (before, said) =
                (fs.store().transactions.used_bytes(), sizes().into_iter().find(|(own, _)| own.id == id).unwrap().1);
            fs.delete_snapshots(vec![id]).unwrap();
            while fs.reap_some().unwrap() {}
            assert_eq!(before - fs.store().transactions.used_bytes(), said);
        }
        assert!(fs.store().transactions.used_bytes() < 400 && fs.store().commit_view().snapshot_totals().held == 0);
    }
}

#[test]
fn a_copy_out_of_a_snapshot_outlives_it_and_none_starts_afterwards() {
    let (disks, service) = pool(plain(4), 64);
    let fs = service.fs();
    let old = make(fs, "old", &contents(49)).unwrap();
    let snapshot = take(fs, "s");
    delete(fs, "old").and_then(|()| fs.store().commit()).unwrap();
    let copy = make(fs, "copy", b"").unwrap();
    fs.copy_range((old.within(snapshot.tree()), 0), (copy, 0), 1 << 20).unwrap();
    fs.delete_snapshots(vec![snapshot.id]).unwrap();
    let late = fs.copy_range((old.within(snapshot.tree()), 0), (copy, 0), 1 << 20);
    assert!(matches!(late, Err(Error::Posix(rustix::io::Errno::STALE))), "{late:?}");
    assert!(rig::settle(&service));
    assert_eq!(read(rig::open_by_default(&disks).unwrap().fs(), "/copy"), contents(49));
}

#[test]
fn a_pool_that_deletions_under_a_snapshot_have_filled_can_still_delete_it() {
    let (_, service) = pool(plain(4), 8);
    let (fs, value) = (service.fs(), vec![7; 4000]);
    // Each deletion rewrites a page that the snapshot keeps.
    let files: Vec<Ino> = (0..700).map(|number| make(fs, &number.to_string(), b"").unwrap()).collect();
    files.iter().for_each(|&ino| fs.set_xattr(ino, model::XATTR, Some(&value), fs::XattrWrite::Any, |_| true).unwrap());
    let snapshot = take(fs, "s");
    fill(fs, make(fs, "filler", b"").unwrap());
    let refused = (0..700).step_by(3).find_map(|number: usize| delete(fs, &number.to_string()).err());
    assert!(matches!(refused, Some(Error::Full)), "{refused:?}");
    assert!(service.status().summary.contains("Snapshots hold"), "{}", service.status().summary);
    fs.delete_snapshots(vec![snapshot.id]).unwrap();
    delete(fs, "filler").unwrap();
    make(fs, "new", &vec![7; MIB]).and_then(|_| fs.store().commit()).unwrap();
}

#[test]
fn a_pool_from_format_1_takes_one_at_once_and_its_changes_are_named() {
    let service = rig::open_by_default(&released::disks_of(&released::FORMAT_1[0], 64 << 20)).unwrap();
    let fs = service.fs();
    fs.pool().watch();
    let (before, snapshot) = (model::readable(fs, 1 << 20).listing, take(fs, "s"));
    let is_plain = |(path, (node, links)): &(&String, &(model::Node, u32))| {
        path.is_ascii() && *links == 1 && node.mode & libc::S_IFMT == libc::S_IFREG
    };
    let mut files: Vec<&String> = before.iter().filter(is_plain).map(|(path, _)| path).collect();
    files.sort_by_key(|path| path.matches('/').count());
    let (moved, written) = (files[0], files[files.len() - 1]);
    model::apply(fs, &model::Op::Write(written.clone(), 0, 10, 1)).unwrap();
    model::apply(fs, &model::Op::Rename(moved.clone(), "/~moved".into(), Rename::NoReplace)).unwrap();
    let expected = [(written[1..].to_owned(), Change::Modified), ("~moved".into(), Change::Renamed(moved[1..].into()))];
    assert_eq!(changes(fs, &snapshot), expected);
    assert!(fs.restore(&snapshot, &["".into()], None).unwrap().failures.is_empty());
    assert!(model::readable(fs, 1 << 20).listing == before && changes(fs, &snapshot).is_empty());
}

#[test]
fn a_diff_and_a_restore_read_only_what_has_changed() {
    let (disks, service) = many_files(plain(6), Request::default());
    let directory =
        |name: &str| model::apply(service.fs(), &model::Op::Create(name.into(), libc::S_IFDIR | 0o755)).unwrap();
    directory("/d");
    model::apply(service.fs(), &model::Op::Rename("/1799".into(), "/d/f".into(), Rename::NoReplace)).unwrap();
    let snapshot = take(service.fs(), "s");
    model::apply(service.fs(), &model::Op::Write("/d/f".into(), 0, 5, 1)).and_then(|()| service.flush()).unwrap();
    let cost = |work: &dyn Fn(&Fs)| {
        let service = rig::open_by_default(&disks).unwrap();
        take_usage(&disks);
        work(service.fs());
        take_usage(&disks).bytes_read
    };
    let all = cost(&|fs| fs.walk(Ino::ROOT, |_, _| Ok(true)).unwrap());
    let diff = cost(&|fs| assert_eq!(changes(fs, &snapshot), [("d/f".into(), Change::Modified)]));
    let restore = cost(&|fs| assert!(fs.restore(&snapshot, &["d".into()], None).unwrap().stopped.is_none()));
    assert!(diff < all / 2 && restore < all, "{diff} and {restore} of {all}");
    assert_eq!(read(rig::open_by_default(&disks).unwrap().fs(), "/d/f"), contents(1799));
}

#[test]
fn the_schedule_wakes_no_drive_and_yet_keeps_what_was_there_before_they_woke() {
    scheduler::start();
    let (disks, service) = pool(plain(4), 64);
    let (fs, count) = (service.fs(), || service.status().snapshots);
    let file = make(fs, "file", b"first").unwrap();
    take(fs, "by hand");
    fs.store().snapshots.set_schedule(Some("hourly=2".parse().unwrap())).unwrap();
    rest(&service, HOUR * 2);
    assert_eq!(count(), 2, "one by hand, one by the schedule, and nothing has changed since");
    for text in [b"two..", b"three"] {
        fs.write(file, 0, text, false).unwrap();
        rest(&service, HOUR / 30);
    }
    let before = count();
    take_usage(&disks);
    rest(&service, HOUR * 5);
    assert_eq!((take_usage(&disks).requests, count()), (0, before));
    delete(fs, "file").unwrap();
    rest(&service, HOUR / 30);
    let newest = fs.store().snapshots.list().unwrap().last().unwrap().clone();
    assert_eq!(read(fs, &format!("/.snapshots/{}/file", newest.name)), b"three");
    for number in 0..6 {
        clock::sleep(HOUR);
        make(fs, &number.to_string(), b"").unwrap();
        rest(&service, HOUR / 30);
    }
    let left = fs.store().snapshots.list().unwrap();
    assert!(
        left[0].name == "by hand" && (2..=3).contains(&left.len()) && left.iter().all(|own| own.id != newest.id),
        "{left:?}"
    );
}

#[test]
fn a_lost_file_is_named_with_the_snapshots_that_hold_it() {
    let (disks, service) = pool(plain(4), 64);
    let fs = service.fs();
    take(fs, "before");
    let file = make(fs, "file", &vec![7; MIB]).unwrap();
    let first = take(fs, "first");
    fs.rename((Ino::ROOT, b"file"), (Ino::ROOT, b"renamed"), Rename::NoReplace, None).unwrap();
    let second = take(fs, "second");
    lose(&disks, segment_of(fs, file));
    let lost = || {
        assert!(rig::settle(&service));
        service.name_lost_files();
        service.status().lost_files.into_iter().map(String::from).collect::<Vec<_>>()
    };
    assert_eq!(lost(), ["renamed", ".snapshots/second/renamed", ".snapshots/first/file"]);
    delete(fs, "renamed").unwrap();
    assert_eq!(lost(), [".snapshots/second/renamed", ".snapshots/first/file"]);
    fs.delete_snapshots(vec![first.id, second.id]).unwrap();
    assert!(lost().is_empty() && !service.status().data_lost);
}

#[test]
fn salvage_in_place_keeps_the_snapshots_and_says_which_is_damaged() {
    let (disks, service) = pool(plain(4), 64);
    let (fs, mut pages) = (service.fs(), Vec::new());
    for number in 0..3 {
        make(fs, "file", &contents(number + 40)).unwrap();
        take(fs, &number.to_string());
        pages.push(segments(&service).into_iter().rfind(|own| own.purpose == Purpose::Pages).unwrap().id);
        delete(fs, "file").unwrap();
    }
    service.flush().unwrap();
    [pages[1], pages[1].twin()].into_iter().for_each(|id| _ = lose(&disks, id));
    let ruins = saved::ruins_of(&disks, Settings::default(), &Arc::new(Entropy::System)).unwrap();
    ruins.pool().watch();
    assert!(fs::salvage_in_place(&ruins, || Ok(())).unwrap().is_some());
    let service = rig::open_by_default(&disks).unwrap();
    assert!(rig::settle(&service));
    let (fs, all) = (service.fs(), service.fs().store().snapshots.list().unwrap());
    assert_eq!(all.iter().map(|own| own.is_damaged).collect::<Vec<_>>(), [false, true, false]);
    assert!(String::from_utf8(read(fs, "/lost+found/report.txt")).unwrap().contains("incomplete\t.snapshots/1"));
    assert_eq!([0, 2].map(|name| read(fs, &format!("/.snapshots/{name}/file"))), [40, 42].map(contents));
    fs.delete_snapshots(all.iter().map(|own| own.id).collect()).unwrap();
    assert!(rig::settle(&service) && service.status().bytes_snapshots == 0 && !service.status().data_lost);
}

#[test]
fn salvage_keeps_a_snapshot_that_only_the_checkpoint_names_and_says_that_the_list_is_old() {
    let (disks, service) = pool(plain(3), 64);
    let fs = service.fs();
    make(fs, "file", &[7; 60_000]).unwrap();
    let deleted = take(fs, "deleted");
    // Each hole adds to the ledger, so that its pages begin in another block than the checkpoint.
    (0..400).try_for_each(|hole| model::apply(fs, &Op::Punch("/file".into(), 100 * hole, 1))).unwrap();
    fs.delete_snapshots(vec![deleted.id]).unwrap();
    let between = fs.pool().commits.head().unwrap().id();
    take(fs, "lost");
    [between, between.twin()].into_iter().for_each(|id| _ = lose(&disks, id));
    crate::disaster::spoil_the_ledger(&disks, &fs.store().commit_view()).unwrap();
    let ruins = saved::ruins_of(&disks, Settings::default(), &Arc::new(Entropy::System)).unwrap();
    ruins.pool().watch();
    fs::salvage_in_place(&ruins, || Ok(())).unwrap().unwrap();
    let service = rig::open_by_default(&disks).unwrap();
    let all = service.fs().store().snapshots.list().unwrap();
    assert_eq!(Vec::from_iter(all.iter().map(|own| &own.name[..])), ["deleted", "salvaged"]);
    assert_eq!(read(service.fs(), "/.snapshots/salvaged/file")[..101], [&[0][..], &[7; 99], &[0]].concat());
    let report = String::from_utf8(read(service.fs(), "/lost+found/report.txt")).unwrap();
    assert!(report.contains("nameless\t.snapshots/salvaged"), "{report}");
    assert!(report.contains("incomplete\t.snapshots\tit may lack recent snapshots"), "{report}");
}

#[test]
fn a_lost_leaf_of_the_list_costs_only_the_snapshots_in_it() {
    let (disks, service) = pool(plain(3), 256);
    let fs = service.fs();
    (0..300).for_each(|number| _ = take(fs, &format!("{number:0200}")));
    fs.store().committer.forget_earlier_commits().unwrap();
    let ledger = segments(&service).into_iter().filter(|own| matches!(own.purpose, Purpose::Head | Purpose::Ledger));
    let mut found = Vec::new();
    for segment in ledger.filter(|segment| !segment.is_twin && segment.id != fs.pool().commits.head().unwrap().id()) {
        let disks = copy_of(&disks);
        [segment.id, segment.id.twin()].into_iter().for_each(|id| _ = lose(&disks, id));
        let snapshots = saved::ruins_of(&disks, Settings::default(), &Arc::new(Entropy::System)).unwrap().snapshots();
        let lost = 300 - snapshots.all.len();
        assert_eq!(snapshots.flaw(), (lost > 0).then(|| format!("it has lost at least {lost} snapshots")));
        found.push((lost, snapshots.nameless));
    }
    // Some segments hold a single leaf from the middle of the list.
    assert!(found.iter().any(|&(lost, nameless)| (1..50).contains(&lost) && nameless.is_none()), "{found:?}");
}

#[test]
fn a_deleted_snapshot_does_not_come_back_under_the_name_of_a_later_one() {
    let (disks, service) = pool(plain(3), 256);
    let fs = service.fs();
    // An empty pool keeps no earlier commits.
    make(fs, "file", &vec![7; MIB]).unwrap();
    (0..100).for_each(|number| _ = take(fs, &format!("{number:0200}")));
    let deleted = take(fs, "nightly");
    make(fs, "later", b"bytes").unwrap();
    fs.delete_snapshots(vec![deleted.id]).unwrap();
    let later = take(fs, "nightly");
    let mut hits = 0;
    for segment in segments(&service)
        .into_iter()
        .filter(|own| matches!(own.purpose, Purpose::Head | Purpose::Ledger) && !own.is_twin)
    {
        let disks = copy_of(&disks);
        [segment.id, segment.id.twin()].into_iter().for_each(|id| _ = lose(&disks, id));
        let found = saved::ruins_of(&disks, Settings::default(), &Arc::new(Entropy::System)).unwrap().snapshots();
        let named = Vec::from_iter(found.all.iter().filter(|own| own.name == "nightly").map(|own| own.id));
        assert!(named.len() <= 1, "{named:?}");
        hits += usize::from(found.flaw().is_some() && named == [later.id]);
    }
    assert!(hits > 0);
}

#[test]
fn salvage_marks_a_snapshot_that_shares_lost_data_with_a_live_file() {
    let (disks, service) = pool(plain(3), 64);
    let fs = service.fs();
    let shared = make(fs, "shared", &contents(40)).unwrap();
    take(fs, "kept");
    make(fs, "later", b"bytes").and_then(|_| service.flush()).unwrap();
    let pages = segments(&service).into_iter().rfind(|own| own.purpose == Purpose::Pages).unwrap().id;
    [segment_of(fs, shared), pages, pages.twin()].into_iter().for_each(|id| _ = lose(&disks, id));
    let ruins = saved::ruins_of(&disks, Settings::default(), &Arc::new(Entropy::System)).unwrap();
    ruins.pool().watch();
    fs::salvage_in_place(&ruins, || Ok(())).unwrap().unwrap();
    let all = rig::open_by_default(&disks).unwrap().fs().store().snapshots.list().unwrap();
    assert!(all.last().unwrap().is_damaged);
}

#[test]
fn a_restore_brings_back_a_file_that_is_being_freed_at_that_moment() {
    for seed in 0..300 {
        let (_, service) = pool(plain(3), 64);
        let fs = service.fs();
        let snapshot = make(fs, "file", b"bytes").map(|_| take(fs, "old")).unwrap();
        fs.remove(Ino::ROOT, b"file", false).unwrap();
        let restore = || {
            let restored = fs.restore(&snapshot, &["file".into()], None).unwrap();
            assert!(restored.failures.is_empty() && restored.stopped.is_none(), "seed {seed}");
        };
        // It waits behind the commit of the restore's own snapshot, and then lets a few of its steps pass.
        let free = || {
            clock::sleep(Duration::from_millis(10));
            fs.store().commit().unwrap();
            (0..seed % 200).for_each(|_| _ = fs.inode(Ino::ROOT));
            fs.reap_some().unwrap();
        };
        scheduler::interleave(seed);
        scheduler::all_of(vec![Box::new(restore), Box::new(free)]);
        scheduler::stop_interleaving();
        assert_eq!(read(fs, "/file"), b"bytes");
    }
}

#[test]
fn past_the_limit_none_is_taken() {
    let (_, service) = pool(plain(3), 64);
    let refused = (0..3000).find_map(|_| {
        service.fs().take_snapshot(Naming::ByTime("")).inspect(|_| _ = service.fs().store().deleter.delete_dead()).err()
    });
    assert!(refused.unwrap().to_string().contains("has 2048 snapshots") && service.status().snapshots == 2048);
}

#[test]
fn a_restore_keeps_a_sound_file_whose_old_version_is_lost_and_then_removes_nothing() {
    let (disks, service) = pool(plain(4), 64);
    let fs = service.fs();
    let file = make(fs, "file", &vec![7; MIB]).unwrap();
    let snapshot = take(fs, "s");
    lose(&disks, segment_of(fs, file));
    delete(fs, "file").unwrap();
    ["file", "added"].into_iter().for_each(|name| _ = make(fs, name, b"sound").unwrap());
    assert!(rig::settle(&service));
    let failures = fs.restore(&snapshot, &["".into()], None).unwrap().failures;
    assert!(matches!(&failures[..], [(path, Error::Unreadable(_))] if path == "file"), "{failures:?}");
    assert_eq!([read(fs, "/file"), read(fs, "/added")], [b"sound"; 2]);
}

#[test]
fn restoring_a_path_leaves_a_link_alone_that_was_made_elsewhere() {
    let (_, service) = pool(plain(4), 64);
    let fs = service.fs();
    let file = make(fs, "file", b"old").unwrap();
    let snapshot = take(fs, "s");
    fs.write(file, 0, b"new", false).and_then(|()| fs.link(file, Ino::ROOT, b"kept")).unwrap();
    assert!(fs.restore(&snapshot, &["file".into()], None).unwrap().failures.is_empty());
    assert_eq!([read(fs, "/file"), read(fs, "/kept")], [b"old", b"new"]);
    assert_eq!(fs.inode(Ino::ROOT).unwrap().size, 2);
}

fn watch_what_is_set_aside(fs: &Fs) -> Arc<Mutex<BTreeSet<String>>> {
    let names = Arc::new(Mutex::new(BTreeSet::new()));
    let seen = names.clone();
    fs.tell_of_stale(move |stale| match stale {
        Stale::Entry(_, name) if name.starts_with(b".regenfs-set-aside") => {
            seen.lock().unwrap().insert(String::from_utf8(name.to_vec()).unwrap());
        }
        _ => {}
    });
    names
}

/// A restore that stops leaves such names behind, and the next one begins with a snapshot of them.
#[test]
fn what_a_restore_had_set_aside_comes_back_from_a_snapshot_like_any_other_file() {
    let (_, service) = pool(plain(3), 256);
    let (fs, names) = (service.fs(), watch_what_is_set_aside(service.fs()));
    // Each name of the snapshot then has a directory in its way.
    let put_directories_in_their_place = || {
        for path in (0..20).map(|number| format!("/{number}")) {
            model::apply(fs, &model::Op::Remove(path.clone(), false)).unwrap();
            model::apply(fs, &model::Op::Create(path, libc::S_IFDIR | 0o755)).unwrap();
        }
    };
    (0..20).for_each(|number| _ = make(fs, &number.to_string(), b"file").unwrap());
    let first = take(fs, "first");
    put_directories_in_their_place();
    fs.restore(&first, &["".into()], None).unwrap();
    let aside = names.lock().unwrap().clone();
    assert_eq!(aside.len(), 20);

    aside.iter().for_each(|name| _ = make(fs, name, b"set aside").unwrap());
    let second = take(fs, "second");
    put_directories_in_their_place();
    let restored = fs.restore(&second, &["".into()], None).unwrap();
    assert!(restored.failures.is_empty() && restored.stopped.is_none());
    assert!(rig::changes_since(fs, &second).unwrap().is_empty());
    aside.iter().for_each(|name| assert_eq!(read(fs, &format!("/{name}")), b"set aside"));
}

#[test]
fn a_restore_that_has_stopped_can_be_undone() {
    for top in ["", "d"] {
        let (_, service) = pool(plain(3), 256);
        let (fs, names) = (service.fs(), watch_what_is_set_aside(service.fs()));
        let make_a_directory = || model::apply(fs, &model::Op::Create("/d".into(), libc::S_IFDIR | 0o755)).unwrap();
        make(fs, "d", b"a file").unwrap();
        let old = take(fs, "old");
        delete(fs, "d").unwrap();
        make_a_directory();
        fs.restore(&old, &[top.into()], None).unwrap();
        let aside = format!("/{}", names.lock().unwrap().first().unwrap());

        delete(fs, "d").unwrap();
        make_a_directory();
        model::apply(fs, &model::Op::Create("/d/file".into(), libc::S_IFREG)).unwrap();
        let (file, undo) = (model::find(fs, "/d/file").unwrap(), take(fs, "undo"));
        // As a restore leaves it that has put another directory in its place, and has then stopped.
        model::apply(fs, &model::Op::Rename("/d".into(), aside.clone(), Rename::NoReplace)).unwrap();
        make_a_directory();
        let restored = fs.restore(&undo, &[top.into()], None).unwrap();
        assert!(restored.failures.is_empty() && restored.stopped.is_none(), "{:?}", restored.failures);
        assert_eq!(model::find(fs, "/d/file").unwrap(), file);
        assert_eq!(
            Vec::from_iter(model::readable(fs, 100).listing.keys().filter(|path| path.contains("aside"))),
            [""; 0]
        );
    }
}

/// Runs `program` once, when a restore has changed its first name.
fn in_the_midst_of_a_restore(service: &Service, program: impl FnOnce(&Fs) + Send + 'static) {
    let (fs, program) = (Arc::downgrade(service.fs()), Mutex::new(Some(program)));
    service.fs().tell_of_stale(move |_| {
        let program = program.lock().unwrap().take();
        program.into_iter().for_each(|program| program(&fs.upgrade().unwrap()));
    });
}

fn apply_all(fs: &Fs, ops: &[Op]) {
    ops.iter().for_each(|op| model::apply(fs, op).unwrap());
}

fn new_file(path: &str) -> [Op; 2] {
    [Op::Create(path.into(), libc::S_IFREG | 0o644), Op::Write(path.into(), 0, 100, 7)]
}

#[test]
fn a_restore_removes_nothing_that_a_program_makes_or_moves_meanwhile() {
    let moves = |from: &str, to: &str| Some(Op::Rename(from.into(), to.into(), Rename::NoReplace));
    for (first, kept) in [
        (moves("/photos/2024", "/2024"), "/2024/stray"),
        (moves("/photos", "/kept"), "/kept/2024/stray"),
        (moves("/elsewhere", "/photos/2024/moved"), "/photos/2024/moved/file"),
        (None, "/photos/2024/meanwhile"),
    ] {
        let (_, service) = pool(plain(4), 64);
        let fs = service.fs();
        apply_all(
            fs,
            &["/photos", "/photos/2024", "/elsewhere"].map(|path| Op::Create(path.into(), libc::S_IFDIR | 0o755)),
        );
        apply_all(fs, &new_file("/elsewhere/file"));
        apply_all(fs, &new_file("/photos/2024/deleted"));
        let snapshot = take(fs, "s");
        apply_all(fs, &[Op::Remove("/photos/2024/deleted".into(), false)]);
        apply_all(fs, &new_file("/photos/2024/stray"));
        let program = first.map_or(new_file(kept).to_vec(), |op| vec![op]);
        in_the_midst_of_a_restore(&service, move |fs| apply_all(fs, &program));
        let done = fs.restore(&snapshot, &["photos".into()], None).unwrap();
        assert!(!done.failures.is_empty() && read(fs, kept).len() == 100, "{kept}");
    }
}

#[test]
fn a_restore_leaves_a_directory_that_a_program_moves_into_its_way() {
    let (_, service) = pool(plain(4), 64);
    let fs = service.fs();
    apply_all(fs, &["/photos", "/elsewhere"].map(|path| Op::Create(path.into(), libc::S_IFDIR | 0o755)));
    let deleted = ["/photos/one", "/photos/two"];
    deleted.iter().chain(&["/elsewhere/file"]).for_each(|path| apply_all(fs, &new_file(path)));
    let snapshot = take(fs, "s");
    apply_all(fs, &deleted.map(|path| Op::Remove(path.into(), false)));
    let moved_to = Arc::new(Mutex::new(""));
    let tell = moved_to.clone();
    in_the_midst_of_a_restore(&service, move |fs| {
        let has_moved = |to: &&str| model::apply(fs, &Op::Rename("/elsewhere".into(), (*to).into(), Rename::NoReplace));
        *tell.lock().unwrap() = deleted.into_iter().find(|to| has_moved(to).is_ok()).unwrap();
    });
    let done = fs.restore(&snapshot, &["photos".into()], None).unwrap();
    assert!(!done.failures.is_empty());
    assert_eq!(read(fs, &format!("{}/file", moved_to.lock().unwrap())).len(), 100);
}

#[test]
fn the_schedule_spares_the_source_of_a_restore_that_has_failed_and_gets_back_that_of_one_that_has_not() {
    for fails in [true, false] {
        scheduler::start();
        let (_, service) = pool(plain(4), 64);
        let (fs, list) = (service.fs(), || service.fs().store().snapshots.list().unwrap());
        make(fs, "file", b"old").unwrap();
        fs.store().snapshots.set_schedule(Some("hourly=1".parse().unwrap())).unwrap();
        rest(&service, HOUR / 30);
        let source = list()[0].clone();
        delete(fs, "file").unwrap();
        if fails {
            in_the_midst_of_a_restore(&service, |fs| apply_all(fs, &new_file("/meanwhile")));
        }
        assert_eq!(fs.restore(&source, &["".into()], None).unwrap().failures.is_empty(), !fails);
        for name in ["one", "two", "three"] {
            clock::sleep(HOUR);
            make(fs, name, b"").unwrap();
            rest(&service, HOUR / 30);
        }
        assert!(source.is_scheduled);
        assert_eq!(list().iter().any(|snapshot| snapshot.id == source.id), fails);
    }
}

#[test]
fn a_restore_from_a_snapshot_that_has_just_been_deleted_takes_none_of_its_own() {
    let (_, service) = pool(plain(4), 64);
    let fs = service.fs();
    make(fs, "file", b"old").unwrap();
    let snapshot = take(fs, "s");
    fs.delete_snapshots(vec![snapshot.id]).unwrap();
    assert!(matches!(fs.restore(&snapshot, &["".into()], None), Err(Error::Failed(text)) if text.contains("deleted")));
    assert_eq!(service.status().snapshots, 0);
}
