//! A second mount takes over while the first is held up in the middle of a request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::fixtures::*;
use crate::disk::{Disk, Files};
use crate::rig;
use regenfs_engine::backing::Name;
use regenfs_engine::fs::Ino;
use regenfs_engine::service::Service;

type Action = fn(&[Arc<Disk>], &Service) -> bool;

fn read(service: &Service, name: &str) -> Option<Vec<u8>> {
    let ino = service.fs().lookup(Ino::ROOT, name.as_bytes()).unwrap()?.ino;
    Some(service.fs().read(ino, 0, 99).unwrap().to_vec())
}

/// Leaves one file in a commit and one in the log, and returns what is on the disks then.
fn take_over(disks: &[Arc<Disk>]) -> Vec<Files> {
    let later = rig::open_by_default(disks).unwrap();
    make(later.fs(), "committed", b"one").and_then(|_| later.fs().store().commit()).unwrap();
    make(later.fs(), "logged", b"two").and_then(|_| later.fs().store().sync()).unwrap();
    disks.iter().map(|disk| disk.state.lock().image.files.clone()).collect()
}

/// The earlier mount is held up before its first request, then before its second, and so on.
/// `action` says whether it has made a file named "earlier" durable.
fn is_harmless_wherever_it_is_held_up(action: Action) {
    for held_at in 0.. {
        let (disks, earlier) = pool(plain(3), 64);
        make(earlier.fs(), "first", b"zero").and_then(|_| earlier.fs().store().commit()).unwrap();
        let (requests, left) = (AtomicUsize::new(0), Arc::new(Mutex::new(None)));
        let (all, note) = (disks.clone(), left.clone());
        let interruption: Arc<dyn Fn() + Send + Sync> = Arc::new(move || {
            if requests.fetch_add(1, Ordering::Relaxed) == held_at {
                *note.lock() = Some(take_over(&all));
            }
        });
        disks.iter().for_each(|disk| *disk.interruption.lock() = Some(interruption.clone()));
        let is_acknowledged = action(&disks, &earlier);
        disks.iter().for_each(|disk| *disk.interruption.lock() = None);
        let Some(left) = left.lock().take() else { return assert!(held_at > 3) };

        let next = rig::open_by_default(&disks).unwrap();
        for (disk, files) in disks.iter().zip(left) {
            for (name, bytes) in files {
                let is_garbage =
                    matches!(name, Name::Shard(id) if next.fs().store().commit_view().segment(id).unwrap().is_none());
                assert!(
                    is_garbage || disk.state.lock().image.files.get(&name) == Some(&bytes),
                    "{name:?} at {held_at}"
                );
            }
        }
        let contents = ["first", "committed", "logged"].map(|name| read(&next, name).unwrap());
        assert_eq!(contents, [&b"zero"[..], b"one", b"two"], "at {held_at}");
        assert!(!is_acknowledged || read(&next, "earlier").is_some(), "at {held_at}");
    }
}

#[test]
fn a_superseded_fsync_never_lands_on_the_successor_s_log() {
    is_harmless_wherever_it_is_held_up(|_, service| {
        let sync = |name| make(service.fs(), name, b"x").and_then(|_| service.fs().store().sync()).is_ok();
        sync("earlier") | sync("again")
    });
}

#[test]
fn a_superseded_commit_never_replaces_the_successor_s_root_or_deletes_its_log() {
    is_harmless_wherever_it_is_held_up(|_, service| {
        make(service.fs(), "earlier", b"x").and_then(|_| service.flush()).is_ok()
    });
}

#[test]
fn a_superseded_comparison_never_takes_the_successor_s_shards_for_leftovers() {
    is_harmless_wherever_it_is_held_up(|_, service| {
        service.request_comparison();
        (0..20).for_each(|_| _ = service.maintain(true));
        false
    });
}

#[test]
fn a_superseded_mount_heals_and_reshares_no_label() {
    is_harmless_wherever_it_is_held_up(|disks, service| {
        disks[0].state.lock().image.files.remove(&Name::LABELS[1]);
        service.fs().pool().recheck();
        let _ = service.fs().pool().set_params(service.fs().pool().members.params());
        false
    });
}
