//! The newest commit is destroyed, and the owner mounts with `--rewind`. The pool then has to be in an earlier state, whole.

use rand::RngExt;
use regenfs_engine::backing::Name;
use regenfs_engine::pool::Settings;
use regenfs_engine::store::Urgency;

use crate::disk::Files;
use crate::model::{self, Model, Op};
use crate::run::{Outcome, Run, WHOLE_FILE, ensure};
use crate::scheduler;

/// The exit code.
const TOO_FEW: u8 = 4;

impl Run {
    /// Takes both copies of the last commit's head from all disks, and returns what each has lost.
    pub fn destroy_the_head(&self) -> Vec<Files> {
        let names =
            self.pool().commits.head().into_iter().flat_map(|head| [head.id(), head.id().twin()]).map(Name::Shard);
        let names: Vec<Name> = names.collect();
        let take = |files: &mut Files| names.iter().filter_map(|name| files.remove_entry(name)).collect();
        self.disks.iter().map(|disk| take(&mut disk.state.lock().image.files)).collect()
    }

    /// Commits a new file. Returns the states before, on the way and after, or `None` if anything has failed.
    /// Nothing is deleted in between, since a rewind cannot bring back data that has been freed.
    fn make_a_commit_to_lose(&mut self) -> Outcome<Option<Vec<Model>>> {
        let service = self.service.clone();
        let (path, mut states) = (format!("/abandoned{}", self.rng.random::<u32>()), vec![self.model.clone()]);
        for op in [Op::Create(path.clone(), libc::S_IFREG), Op::Write(path.clone(), 0, 60_000, self.rng.random())] {
            self.apply(&op)?;
            states.push(self.model.clone());
            if !self.model.is_a_file(&path) {
                return Ok(None);
            }
        }
        if self.rng.random_bool(0.5) {
            self.explain("compaction", None, service.fs().store().compactor.compact(Urgency::Tight).err())?;
        }
        let committed = service.flush();
        self.acknowledge("a flush", committed.clone())?;
        Ok(committed.ok().map(|()| states))
    }

    /// What the abandoned commit wrote is still on the disks afterwards.
    pub fn rewind(&mut self) -> Outcome {
        if !self.impaired.is_empty() {
            return Ok(());
        }
        self.heal()?;
        let Some(states) = self.make_a_commit_to_lose()?.filter(|_| !self.fragile) else { return Ok(()) };
        let keeps_a_commit = !self.pool().commits.earlier().is_empty();
        scheduler::cut_the_power();
        let head = self.destroy_the_head();
        self.perhaps_lose_a_disk();
        let settings = Settings { rewind: true, ..self.settings };
        if keeps_a_commit && self.rng.random_bool(0.3) {
            let claimed = self.open_with(settings).and_then(|service| service.fs().pool().commits.claim());
            self.note(format_args!("a rewind is cut short: {claimed:?}"));
            scheduler::cut_the_power();
        }
        let opened = self.open_with(settings);
        self.note(format_args!("a rewind: {:?}", opened.as_ref().err()));
        // A pool without the room to keep a commit promises no rewind. It has to refuse, or to open whole in an older state.
        let rewound = match opened {
            Err(error) if !keeps_a_commit && error.exit_code() == TOO_FEW => None,
            Err(error) => return Err(format!("a rewind is refused: {error:?}")),
            Ok(service) => {
                let found = model::readable(service.fs(), WHOLE_FILE);
                ensure(found.errors.is_empty(), || format!("reading after a rewind failed: {:?}", found.errors))?;
                states.into_iter().rfind(|state| state.listing() == found.listing).map(|state| (service, state))
            }
        };
        let Some(rewound) = rewound else {
            ensure(!keeps_a_commit, || "after a rewind the filesystem is in no state that it has had".into())?;
            self.disks.iter().zip(head).for_each(|(disk, files)| disk.state.lock().image.files.extend(files));
            return self.remount();
        };
        (self.service, self.model) = rewound;
        self.pool().watch();
        self.service.fs().store().commit().map_err(|error| format!("a rewind cannot be committed: {error}"))?;
        self.acknowledge("a rewind", Ok(()))?;
        // A disk that was away brings back the roots of what was abandoned.
        self.reconnect();
        self.remount()
    }
}
