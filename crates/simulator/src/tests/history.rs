//! What keeping a history costs a pool, and that it never stands in the way.

use std::time::Duration;

use super::alerts::{HOUR, events_within, mounted};
use super::fixtures::*;
use crate::costs::take_usage;
use crate::rig;
use regenfs_engine::base::clock;
use regenfs_engine::pool::Purpose;
use regenfs_engine::service::{EventKind, Options, Service};
use regenfs_engine::store::{MAX_NOTES, Note};

fn add(service: &Service, kind: &str, count: usize) {
    let note = |number: usize| Note::new(service.fs().pool(), kind, &format!("{number} {}", "x".repeat(999)));
    service.fs().store().history.add((0..count).map(note));
}

fn kinds(service: &Service) -> Vec<String> {
    service.fs().store().notes().unwrap().into_iter().map(|note| note.kind).collect()
}

#[test]
fn an_entry_wakes_no_drive_and_goes_along_with_the_next_commit() {
    let (disks, service, _) = mounted(Options::default());
    events_within(&service, HOUR);
    take_usage(&disks);
    disks[6].state.lock().absent = true;
    assert_eq!(events_within(&service, HOUR), [EventKind::SpareFailed]);
    service.close_the_history();
    let usage = take_usage(&disks);
    assert_eq!([usage.bytes_read, usage.bytes_written, usage.syncs], [0; 3]);
    assert_eq!(kinds(&service), ["spare-failed", "mount"]);
    make(service.fs(), "new", b"").and_then(|_| service.flush()).unwrap();
    assert_eq!(kinds(&reopen(&disks)), ["spare-failed", "mount"]);
}

#[test]
fn an_entry_is_saved_by_itself_while_the_drives_spin() {
    let (disks, service, _) = mounted(Options::default());
    add(&service, "scrub", 1);
    for _ in 0..2 {
        service.keep_the_history();
        clock::sleep(Duration::from_secs(20));
    }
    assert_eq!(kinds(&reopen(&disks)), ["scrub"]);
}

#[test]
fn the_history_keeps_within_its_bound_and_its_rare_entries_stay() {
    let (disks, service, _) = mounted(Options::default());
    add(&service, "salvage", 1);
    for _ in 0..12 {
        add(&service, "backing", MAX_NOTES / 3);
        service.fs().store().committer.save_the_history().unwrap();
    }
    assert!(rig::settle(&service));
    let kinds = kinds(&reopen(&disks));
    assert_eq!((kinds.len(), &kinds[0][..]), (MAX_NOTES, "salvage"));
    let ledger =
        segments(&service).into_iter().filter(|segment| matches!(segment.purpose, Purpose::Ledger | Purpose::Head));
    assert!(ledger.filter(|segment| !segment.is_twin).map(|segment| segment.len as usize).sum::<usize>() < 2 * MIB);
}

#[test]
fn a_full_pool_keeps_its_room_for_deleting_and_takes_the_entries_afterwards() {
    let (disks, service, _) = mounted(Options::default());
    fill(service.fs(), make(service.fs(), "large", b"").unwrap());
    add(&service, "backing", MAX_NOTES);
    service.flush().and_then(|()| service.fs().store().committer.save_the_history()).unwrap();
    assert_eq!(service.fs().store().history.unsaved().len(), MAX_NOTES);
    delete(service.fs(), "large").unwrap();
    assert!(rig::settle(&service));
    service.fs().store().committer.save_the_history().unwrap();
    assert_eq!(kinds(&reopen(&disks)).len(), MAX_NOTES);
}

#[test]
fn a_history_that_cannot_be_read_does_not_stop_commits() {
    let (disks, service, _) = mounted(Options::default());
    add(&service, "backing", 600);
    service.fs().store().committer.save_the_history().unwrap();
    let head = service.fs().pool().commits.head().unwrap().id();
    // The pages that change with each commit move on, and those of the history stay behind.
    (0..4).for_each(|round| make(service.fs(), &round.to_string(), b"x").and_then(|_| service.flush()).unwrap());
    [head, head.twin()].into_iter().for_each(|id| _ = lose(&disks[..6], id));
    let service = reopen(&disks);
    service.fs().store().notes().unwrap_err();
    add(&service, "scrub", 1);
    make(service.fs(), "new", b"bytes").and_then(|_| service.fs().store().commit()).unwrap();
    assert_eq!(service.fs().store().history.unsaved().len(), 1);
}

#[test]
fn the_history_gets_no_commit_while_a_backing_is_away_and_does_not_keep_the_drives_awake() {
    let (disks, service, _) = mounted(Options::default());
    let head = || service.fs().pool().commits.head().unwrap().id();
    let commits_in_ten_minutes = || {
        let after_an_entry = |_: &usize| {
            let before = head();
            add(&service, "backing", 1);
            service.keep_the_history();
            clock::sleep(Duration::from_secs(25));
            service.keep_the_history();
            head() != before
        };
        (0..24).filter(after_an_entry).count()
    };
    assert!((1..=3).contains(&commits_in_ten_minutes()));
    disks[0].state.lock().absent = true;
    service.fs().pool().watch();
    make(service.fs(), "new", b"").and_then(|_| service.flush()).unwrap();
    assert_eq!(commits_in_ten_minutes(), 0);
}

#[test]
fn a_commit_for_the_history_that_fails_leaves_an_idle_pool_as_it_was() {
    let (disks, service, _) = mounted(Options::default());
    add(&service, "scrub", 1);
    // The pool has not looked at their room since.
    disks.iter().for_each(|disk| disk.state.lock().size = 1);
    service.fs().store().committer.save_the_history().unwrap_err();
    assert!(
        !service.fs().store().transactions.has_changes() && service.fs().store().committer.lasting_failure().is_none()
    );
    assert_eq!(kinds(&service), ["scrub"]);
}
