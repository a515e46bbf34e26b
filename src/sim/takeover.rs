//! Two mounts of one pool. The later takes over, and the earlier goes on without knowing.

use rand::RngExt;

use super::disk::Files;
use super::model;
use super::run::{Outcome, Run, ensure};
use crate::backing::{Name, SegmentId};
use crate::service::Service;

impl Run {
    pub fn second_mount(&mut self) -> Outcome {
        if self.fragile || !self.impaired.is_empty() {
            return Ok(());
        }
        self.note(format_args!("a second mount takes over"));
        let (earlier, earlier_model) = (self.service.clone(), self.model.clone());
        self.remount()?;
        let committed = self.service.fs().store().commit();
        if committed.is_err() {
            return Ok(());
        }
        self.acknowledge(committed);
        for _ in 0..12 {
            self.work()?;
            let needed = self.files_in_use()?;
            let op = earlier_model.random_op(&mut self.rng);
            go_on(&earlier, &op, self.rng.random_range(0..6))?;
            ensure(self.files_in_use()? == needed, || "a superseded mount changed its successor's files".into())?;
        }
        self.verify()
    }

    /// On each disk, all but the shards that the present mount's commit does not name.
    fn files_in_use(&self) -> Outcome<Vec<Files>> {
        let segments = self.service.fs().store().commit_view().segments(SegmentId::default(), usize::MAX);
        let segments = segments.map_err(|error| error.to_string())?;
        let is_in_use = |name: &Name| match name {
            Name::Shard(id) => segments.iter().any(|descriptor| descriptor.id == *id),
            _ => true,
        };
        let mut all: Vec<Files> = self.disks.iter().map(|disk| disk.state.lock().image.files.clone()).collect();
        all.iter_mut().for_each(|files| files.retain(|name, _| is_in_use(name)));
        Ok(all)
    }
}

fn go_on(superseded: &Service, op: &model::Op, choice: u32) -> Outcome {
    let (fs, store) = (superseded.fs(), superseded.fs().store());
    match choice {
        0..3 => {
            let _ = model::apply(fs, op);
            let has_news = !store.is_durable();
            ensure(!has_news || store.sync().is_err(), || "a superseded mount acknowledged an fsync".into())?;
        }
        3 => {
            superseded.request_survey();
            (0..4).for_each(|_| _ = superseded.maintain(true));
        }
        4 => _ = superseded.tidy(true),
        _ => fs.pool().watch(),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use parking_lot::Mutex;

    use super::super::disk::Disk;
    use super::super::rig;
    use super::super::scenes::*;
    use super::*;
    use crate::fs::Ino;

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
                    let is_garbage = matches!(name, Name::Shard(id) if next.fs().store().commit_view().segment(id).unwrap().is_none());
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
    fn a_superseded_survey_never_takes_the_successor_s_shards_for_leftovers() {
        is_harmless_wherever_it_is_held_up(|_, service| {
            service.request_survey();
            (0..20).for_each(|_| _ = service.maintain(true));
            false
        });
    }

    #[test]
    fn a_superseded_mount_heals_and_reshares_no_label() {
        is_harmless_wherever_it_is_held_up(|disks, service| {
            disks[0].state.lock().image.files.remove(&Name::LABELS[1]);
            service.fs().pool().recheck();
            let _ = service.fs().pool().set_params(service.fs().pool().params());
            false
        });
    }
}
