//! One writer after another, in orders that the simulator's faults do not reach.

use std::sync::Arc;

use super::fixtures::make;
use crate::disk::Disk;
use crate::rig;
use regenfs_engine::backing::Name;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::fs::{Fs, Ino};

fn open(disks: &[Arc<Disk>]) -> Result<Arc<Fs>> {
    rig::open_by_default(disks).map(|service| service.fs().clone())
}

fn log_of(disk: &Disk) -> Option<Name> {
    disk.state.lock().image.files.keys().copied().find(|name| name.is_log())
}

/// A pool with a file whose bytes are in the log alone.
fn logged() -> (Vec<Arc<Disk>>, Arc<Fs>, Ino) {
    let disks = rig::threaded_pool().unwrap();
    let fs = open(&disks).unwrap();
    let ino = commit_a_file(&fs, "file").unwrap();
    fs.write(ino, 0, b"acknowledged", false).and_then(|()| fs.store().sync()).unwrap();
    assert!(log_of(&disks[0]).is_some());
    (disks, fs, ino)
}

#[test]
fn a_log_that_cannot_be_read_is_not_taken_for_empty() {
    let (disks, _, ino) = logged();
    let hide = |count: usize| {
        let log = log_of(&disks[0]);
        disks.iter().for_each(|disk| disk.state.lock().unreadable = log.filter(|_| disk.number < count));
    };
    hide(6);
    assert!(open(&disks).is_err_and(|error| error.exit_code() == 4));
    hide(3);
    let fs = open(&disks).unwrap();
    assert_eq!(&fs.read(ino, 0, 99).unwrap()[..], b"acknowledged");
    hide(6);
    assert!(matches!(fs.pool().commits.claim(), Err(Error::NotDurable)));
}

#[test]
fn a_writer_that_has_seen_a_later_term_promised_logs_no_more() {
    let (disks, first, _) = logged();
    assert!(first.pool().commits.log(&[0, 1, 0, 0, 0, 9, 0]));
    open(&disks).unwrap().pool().commits.claim().unwrap();
    first.pool().recheck();
    assert!(!first.pool().commits.log(&[0, 1, 0, 0, 0, 9, 0]));
}

#[test]
fn healing_a_root_never_erases_a_promise_to_another_writer() {
    let (disks, first, ino) = logged();
    disks[0].state.lock().refuses_writes = true;
    first.write(ino, 0, b"missed", false).and_then(|()| first.store().commit()).unwrap();
    disks[0].state.lock().refuses_writes = false;
    let roots = || Name::ROOTS.map(|name| disks[0].state.lock().image.files[&name].clone());
    let fix = first.pool().commits.fix_for(first.pool().members.member_at(disks[0].path().as_ref()).unwrap()).unwrap();
    open(&disks).unwrap().pool().commits.claim().unwrap();
    let promised = roots();
    assert!(fix.apply(&*disks[0]).is_err());
    assert_eq!(roots(), promised);
}

fn commit_a_file(fs: &Fs, name: &str) -> Result<Ino> {
    make(fs, name, b"").and_then(|ino| fs.store().commit().map(|()| ino))
}

#[test]
fn one_later_commit_outdates_a_mount_only_if_it_leaves_no_quorum() {
    for reached in 1..=6 {
        let (disks, first, _) = logged();
        let roots = |disk: &Arc<Disk>| Name::ROOTS.map(|name| (name, disk.state.lock().image.files[&name].clone()));
        let second = open(&disks).unwrap();
        second.pool().commits.claim().unwrap();
        let before: Vec<_> = disks.iter().map(roots).collect();
        commit_a_file(&second, "later").unwrap();
        for (disk, roots) in disks.iter().zip(before).skip(reached) {
            disk.state.lock().image.files.extend(roots);
        }
        first.pool().recheck();
        assert_eq!(first.pool().members.is_outdated(), reached >= 3, "on {reached} backings");
    }
}

#[test]
fn a_commit_of_ours_that_one_backing_refused_is_not_taken_for_a_rivals() {
    let (disks, first, _) = logged();
    first.store().commit().unwrap();
    // Mounts that died while they claimed a term have left a high promise on one disk.
    for _ in 0..2 {
        let dying = open(&disks).unwrap();
        disks[1..].iter().for_each(|disk| disk.state.lock().refuses_writes = true);
        assert!(dying.pool().commits.claim().is_err());
        disks.iter().for_each(|disk| disk.state.lock().refuses_writes = false);
    }
    disks[0].state.lock().absent = true;
    let fs = open(&disks).unwrap();
    commit_a_file(&fs, "without").unwrap();
    disks[0].state.lock().absent = false;
    fs.pool().recheck();
    assert!(matches!(fs.pool().commits.commit(fs.pool().commits.head().unwrap(), Vec::new()), Err(Error::NotDurable)));
    fs.pool().recheck();
    assert_eq!(fs.pool().members.readable().len(), 6);
    commit_a_file(&fs, "with").unwrap();
    assert!(open(&disks).unwrap().lookup(Ino::ROOT, b"with").is_ok());
}
