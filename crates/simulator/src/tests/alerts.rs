//! What the owner is told over days and weeks, on the virtual clock.

use std::sync::Arc;
use std::time::Duration;

use super::fixtures::*;
use crate::disk::Disk;
use crate::miscounting::{Miscount, miscount};
use crate::rig;
use regenfs_engine::backing::Name;
use regenfs_engine::base::clock;
use regenfs_engine::code::Request as CodeRequest;
use regenfs_engine::fs::Ino;
use regenfs_engine::service::EventKind::{self, *};
use regenfs_engine::service::{Options, Request, Service};

pub const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// Six disks and a spare, with one file.
pub fn mounted(options: Options) -> (Vec<Arc<Disk>>, Arc<Service>, Ino) {
    let (disks, first) = pool_of(plain(7), 24, 1, CodeRequest::default());
    let service = Service::new(first.fs().clone(), Options { mountpoint: Some("/mnt".into()), ..options });
    let file = make(service.fs(), "file", &noise(MIB, 1)).unwrap();
    assert!(rig::settle(&service));
    (disks, service, file)
}

/// Does what the daemon's threads do, with a look every quarter of an hour and after each piece of work.
pub fn events_within(service: &Service, time: Duration) -> Vec<EventKind> {
    let (started, mut events) = (clock::now(), Vec::new());
    while clock::since(started) < time {
        rig::run_until(service, Duration::from_secs(60), || true);
        events.extend(service.look_for_events().iter().map(|event| event.kind));
        service.keep_the_history();
        clock::sleep((HOUR / 4).min(time / 4));
    }
    events
}

fn count(events: &[EventKind], kind: EventKind) -> usize {
    events.iter().filter(|&&event| event == kind).count()
}

#[test]
fn a_problem_is_told_each_day_and_heartbeats_come_only_without_one() {
    let (disks, service, _) = mounted(Options { heartbeat: Some(DAY), ..Options::default() });
    assert_eq!(events_within(&service, 3 * DAY - HOUR), [Heartbeat; 3]);
    disks[6].state.lock().absent = true;
    assert_eq!(events_within(&service, 3 * DAY + 2 * HOUR), [SpareFailed, Reminder, Reminder, Reminder]);
    disks[6].state.lock().absent = false;
    assert_eq!(events_within(&service, HOUR), [Backing, Heartbeat]);
}

#[test]
fn without_a_heartbeat_a_good_month_with_its_scrubs_is_silent() {
    let (_, service, _) = mounted(Options { scrub_every: Some(7 * DAY), ..Options::default() });
    assert_eq!(events_within(&service, 30 * DAY), []);
    assert_eq!(service.fs().store().notes().unwrap().iter().filter(|note| note.kind == "scrub").count(), 4);
}

#[test]
fn a_drive_that_rots_a_little_each_day_is_told_of_each_day() {
    let (disks, service, file) = mounted(Options { scrub_every: Some(DAY), ..Options::default() });
    assert_eq!(events_within(&service, 2 * HOUR), []);
    for day in 0..8 {
        let shard = Name::Shard(segment_of(service.fs(), file));
        Arc::make_mut(disks[2].state.lock().image.files.get_mut(&shard).unwrap())[999] ^= 1;
        let events = events_within(&service, DAY + HOUR / 2);
        let about_the_drive = if day == 0 { Backing } else { ErrorsRising };
        assert_eq!([about_the_drive, ScrubDamage].map(|kind| count(&events, kind)), [1, 1], "day {day}: {events:?}");
    }
}

#[test]
fn a_pool_that_keeps_running_full_is_told_of_three_times_a_day() {
    let (_, service, _) = mounted(Options::default());
    let mut events = Vec::new();
    for _ in 0..6 {
        fill(service.fs(), make(service.fs(), "large", b"").unwrap());
        // A program that removes what it could not finish leaves no trace in the free space.
        delete(service.fs(), "large").unwrap();
        events.extend(events_within(&service, HOUR));
    }
    assert_eq!(events, [Full; 3]);
}

#[test]
fn wrong_books_are_told_when_a_scrub_finds_them() {
    let (_, service, file) = mounted(Options { scrub_every: Some(DAY), ..Options::default() });
    miscount(service.fs(), file, Miscount::OneTooMany).unwrap();
    assert_eq!(events_within(&service, 2 * DAY + 2 * HOUR), [State, AuditFailed, Reminder]);
}

#[test]
fn a_scheduled_scrub_that_is_stopped_begins_anew_after_a_day_and_is_overdue_if_that_goes_on() {
    let (_, service, _) = mounted(Options { scrub_every: Some(2 * DAY), ..Options::default() });
    let (before, mut events) = (service.status().last_scrub, Vec::new());
    clock::sleep(2 * DAY);
    for _ in 0..3 {
        while !service.status().scrubbing {
            service.maintain(true);
        }
        rig::ask(&service, Request::StopScrub).unwrap();
        events.extend(events_within(&service, DAY - HOUR));
        assert_eq!(service.status().last_scrub, before);
        clock::sleep(HOUR);
    }
    assert_eq!(events, [Reminder, Reminder, ScrubOverdue, Reminder]);
    assert_eq!(events_within(&service, HOUR), []);
    assert!(service.status().last_scrub > before);
}
