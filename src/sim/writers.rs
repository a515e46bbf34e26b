//! One writer after another, in orders that the simulator's faults do not reach.

use std::sync::Arc;

use super::disk::Disk;
use super::rig;
use crate::backing::Name;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, NewNode};

fn open(disks: &[Arc<Disk>]) -> Result<Arc<Fs>> {
    rig::open_by_default(disks).map(|service| service.fs().clone())
}

/// A pool with a file whose bytes are in the log alone.
fn logged() -> (Vec<Arc<Disk>>, Arc<Fs>, Ino) {
    let disks = rig::threaded_pool().unwrap();
    let fs = open(&disks).unwrap();
    let (ino, _) = fs.create(Ino::ROOT, Some(b"file"), NewNode { mode: libc::S_IFREG, ..NewNode::default() }).unwrap();
    fs.store().commit().unwrap();
    fs.write(ino, 0, b"acknowledged", false).and_then(|()| fs.store().sync()).unwrap();
    assert!(disks[0].state.lock().image.files.contains_key(&Name::Log));
    (disks, fs, ino)
}

#[test]
fn a_log_that_cannot_be_read_is_not_taken_for_empty() {
    let (disks, _, ino) = logged();
    let hide = |count: usize| {
        disks.iter().for_each(|disk| disk.state.lock().unreadable = (disk.number < count).then_some(Name::Log));
    };
    hide(6);
    assert!(open(&disks).is_err_and(|error| error.exit_code() == 4));
    hide(3);
    let fs = open(&disks).unwrap();
    assert_eq!(&fs.read(ino, 0, 99).unwrap()[..], b"acknowledged");
    hide(6);
    assert!(matches!(fs.pool().claim(), Err(Error::NotDurable)));
}

#[test]
fn a_writer_that_has_seen_a_later_term_promised_logs_no_more() {
    let (disks, first, _) = logged();
    assert!(first.pool().log(&[0, 1, 0, 0, 0, 9, 0]));
    open(&disks).unwrap().pool().claim().unwrap();
    first.pool().recheck();
    assert!(!first.pool().log(&[0, 1, 0, 0, 0, 9, 0]));
}

#[test]
fn healing_a_root_never_erases_a_promise_to_another_writer() {
    let (disks, first, ino) = logged();
    disks[0].state.lock().refuses_writes = true;
    first.write(ino, 0, b"missed", false).and_then(|()| first.store().commit()).unwrap();
    disks[0].state.lock().refuses_writes = false;
    let roots = || Name::ROOTS.map(|name| disks[0].state.lock().image.files[&name].clone());
    let cure = first.pool().cure_at(0).unwrap();
    open(&disks).unwrap().pool().claim().unwrap();
    let promised = roots();
    assert!(cure.apply(&*disks[0]).is_err());
    assert_eq!(roots(), promised);
}
