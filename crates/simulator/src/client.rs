//! A program that works in a directory of its own while others run. It keeps each state that directory has had, so that
//! it can be told what a snapshot or a crash may show.

use std::cell::{Cell, RefCell};

use rand::RngExt;
use rand::rngs::StdRng;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::fs::{self, Ino, Kind};
use regenfs_engine::store::Snapshot;

use crate::model::{self, Listing, Model, Op, is_within};
use crate::run::{Outcome, Run, WHOLE_FILE, ensure};
use crate::snapshots::PAGES;

/// What those who run side by side share.
pub struct Scene<'a> {
    pub run: &'a Run,
    /// The first has all that lies in no other's home.
    pub clients: Vec<Client>,
    /// At least as many bytes as they have come to need.
    pub growth: Cell<u64>,
    /// The power is failing, so nothing new is begun and anything may fail.
    pub is_ending: Cell<bool>,
}

pub struct Client {
    home: String,
    /// Oldest first. The last may be that of an operation which is still under way.
    states: RefCell<Vec<Model>>,
    /// The places in `states` of what it has been told is done, and what it has been told is durable.
    done: Cell<usize>,
    durable: Cell<usize>,
}

/// For each client, a place in its states.
pub type Moment = Vec<usize>;
/// For each client, the states that it may have been in.
pub type Window = Vec<Vec<Model>>;

impl Scene<'_> {
    /// Fails if the `outcome` is an error without a cause.
    pub fn explain<T>(&self, what: &str, outcome: Result<T>) -> Outcome<Option<T>> {
        match outcome {
            Err(error @ Error::WrongBooks(_)) => Err(format!("{what} failed: {error:?}")),
            Err(_) if self.is_ending.get() => Ok(None),
            Err(error) => self.run.explain(what, Some(self.growth.get()), Some(error)).map(|()| None),
            Ok(value) => Ok(Some(value)),
        }
    }

    pub fn grow(&self, bytes: u64) {
        self.growth.set(self.growth.get() + bytes);
    }

    pub fn now(&self) -> Moment {
        self.clients.iter().map(|client| client.done.get()).collect()
    }

    pub fn last_durable(&self) -> Moment {
        self.clients.iter().map(|client| client.durable.get()).collect()
    }

    pub fn since(&self, moment: &Moment) -> Window {
        self.clients.iter().zip(moment).map(|(client, &from)| client.states.borrow()[from..].to_vec()).collect()
    }

    /// If `save` succeeds, all that any client had done before it is durable.
    pub fn save<T>(&self, what: &str, save: impl FnOnce() -> Result<T>) -> Outcome<Option<T>> {
        let (before, outcome) = (self.now(), save());
        // Until a mount has committed once, what it shows may itself not be durable.
        if outcome.is_ok() && self.run.pool().commits.may_delete() {
            self.clients
                .iter()
                .zip(before)
                .for_each(|(client, done)| client.durable.set(client.durable.get().max(done)));
        }
        self.explain(what, outcome)
    }

    pub fn homes(&self) -> Vec<String> {
        self.clients.iter().map(|client| client.home.clone()).collect()
    }
}

/// Each client's part of `found` has to be in one of the states that `window` has for it.
pub fn check_window(what: &str, found: &Listing, homes: &[String], window: &Window) -> Outcome {
    let owner = |path: &str| homes.iter().rposition(|home| is_within(path, home));
    window.iter().enumerate().try_for_each(|(client, states)| {
        let mut part = found.clone();
        part.retain(|path, _| owner(path) == Some(client));
        ensure(states.iter().any(|state| state.is_being_restored || state.listing() == part), || {
            format!("{what} shows client {client} in none of the {} states that it may have been in", states.len())
        })
    })
}

/// Another command, or the schedule, has been restoring or deleting a snapshot for some seconds.
pub fn is_busy_with_snapshots(error: &Error) -> bool {
    matches!(error, Error::Failed(text) if text.contains("being restored or deleted"))
}

impl Client {
    /// A crash may leave any of the `states`, and the last is the present one.
    pub fn new(home: String, states: Vec<Model>) -> Client {
        Client { home, done: Cell::new(states.len() - 1), durable: Cell::new(0), states: RefCell::new(states) }
    }

    fn model(&self) -> Model {
        self.states.borrow()[self.done.get()].clone()
    }

    pub fn act(&self, scene: &Scene, rng: &mut StdRng) -> Outcome {
        if self.model().is_being_restored {
            return Ok(());
        }
        let store = scene.run.service.fs().store();
        match rng.random_range(0..10) {
            0..6 => self.apply(scene, &self.model().random_op(rng)),
            6..8 => self.read_a_file(scene, rng),
            8 if rng.random_bool(0.5) => scene.save("a commit", || store.commit()).map(|_| ()),
            // As for a file that has had no write, so that it goes before the other clients' writes.
            _ => scene.save("fsync", || store.sync_for(Ino::ROOT.0)).map(|_| ()),
        }
    }

    fn apply(&self, scene: &Scene, op: &Op) -> Outcome {
        let (before, next) = (self.model(), self.model().after(op));
        scene.grow(next.as_ref().map_or(0, Model::bytes).saturating_sub(before.bytes()).max(op.growth().unwrap_or(0)));
        let is_allowed = next.is_some();
        self.states.borrow_mut().extend(next);
        // Other threads may free the space between a refusal and its arrival here.
        let was_crowded = scene.run.is_a_disk_crowded(scene.growth.get());
        let outcome = model::apply(scene.run.service.fs(), op);
        scene.run.note(format_args!("    {op:?}: {outcome:?}"));
        match outcome {
            Ok(()) => {
                self.done.set(self.states.borrow().len() - 1);
                ensure(is_allowed, || format!("{op:?} succeeded, and the model forbids it"))
            }
            Err(Error::Posix(_)) if !is_allowed => Ok(()),
            Err(error) => {
                self.states.borrow_mut().truncate(self.done.get() + 1);
                if was_crowded && matches!(error, Error::Full) {
                    return Ok(());
                }
                scene.explain::<()>(&format!("{op:?}"), Err(error)).map(|_| ())
            }
        }
    }

    /// Restores its home, while all others go on in theirs. If that stops halfway, only another restore makes its state known.
    /// `may_be_gone` says whether anybody has begun to delete the snapshot.
    pub fn restore(&self, scene: &Scene, snapshot: &Snapshot, may_be_gone: impl Fn() -> bool) -> Outcome {
        let fs = scene.run.service.fs();
        let is_excused = |error: &Error| may_be_gone() || is_busy_with_snapshots(error);
        let explain = |error: Error| match is_excused(&error) {
            true => Ok(()),
            false => scene.explain::<()>("a restore", Err(error)).map(|_| ()),
        };
        let wanted = match Model::below(fs, fs::top_of(snapshot), WHOLE_FILE) {
            Ok(all) => all.only(&self.home),
            Err(error) => return explain(error),
        };
        let Some(wanted) = wanted.filter(|_| !may_be_gone()) else { return Ok(()) };
        scene.grow(fs.store().transactions.used_bytes() + PAGES);
        self.states.borrow_mut().extend([Model::of_a_restore(), wanted]);
        let (last, outcome) =
            (self.states.borrow().len() - 1, fs.restore(snapshot, &[model::path_of(&self.home)], None));
        let outcome = outcome.map(|done| done.failures.into_iter().map(|(_, error)| error).chain(done.stopped).next());
        scene.run.note(format_args!("    restoring {} from {}: {outcome:?}", self.home, snapshot.name));
        match outcome {
            Ok(None) => {
                self.done.set(last);
                self.durable.set(last);
                Ok(())
            }
            Ok(Some(error)) => {
                self.states.borrow_mut().truncate(last);
                self.done.set(last - 1);
                explain(error)
            }
            Err(error) => {
                self.states.borrow_mut().truncate(last - 1);
                explain(error)
            }
        }
    }

    fn read_a_file(&self, scene: &Scene, rng: &mut StdRng) -> Outcome {
        let (fs, model) = (scene.run.service.fs(), self.model());
        let Some(path) = model.pick(Some(Kind::RegularFile), rng) else { return Ok(()) };
        let read = scene.explain("reading", model::find(fs, &path).and_then(|ino| fs.read(ino, 0, WHOLE_FILE)))?;
        ensure(read.is_none_or(|bytes| bytes.to_vec() == *model.data(&path)), || format!("{path} has the wrong bytes"))
    }
}
