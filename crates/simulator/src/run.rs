//! The state of one run of the simulator, and its ordinary work.
//!
//! No read may be wrong, and after a power cut the filesystem must equal the model at some moment
//! since the last `fsync`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use regenfs_engine::store::Halt;

use super::disk::{Disk, Image};
use super::expected::{Keys, Notes, Snapshots};
use super::model::{self, Model};
use super::{released, rig};
use regenfs_engine::base::clock;
use regenfs_engine::base::error::Error;
use regenfs_engine::code::{Family, Params};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::Ino;
use regenfs_engine::pool::{Compression, Pool, Settings};
use regenfs_engine::service::Service;
use regenfs_engine::store::Urgency;

pub const WHOLE_FILE: u32 = 1 << 20;

const FROM_FORMAT_1_EVERY: u64 = 8;
const PROOFS_EVERY: u64 = 2;
const FAR_EVERY: u64 = 11;
const SNAPSHOTS_EVERY: u64 = 3;
/// Two of so many change their keys.
const KEYS_EVERY: u64 = 7;
/// Two of so many compress, and have a cache that is large enough to take neighbours.
const COMPRESSED_EVERY: u64 = 5;

pub type Outcome<T = ()> = Result<T, String>;

pub fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(complaint()) }
}

/// Harm beyond what the pool promises to survive.
#[derive(Clone, Copy, PartialEq)]
pub enum Emergency {
    /// Any number of disks are away.
    Blackout,
    /// Some segments have fewer than k shards.
    LostSegments,
}

pub struct OldCopy {
    pub disk: usize,
    pub image: Image,
    /// It may hold forged shards, and so must not come back while another disk lies.
    pub lies: bool,
}

pub struct Run {
    pub rng: StdRng,
    pub entropy: Arc<Entropy>,
    pub disks: Vec<Arc<Disk>>,
    pub settings: Settings,
    pub service: Arc<Service>,
    pub model: Model,
    /// The states that a power cut may leave.
    pub possible: Vec<Model>,
    /// Earlier copies of disks, to come back from the past.
    pub copies: Vec<OldCopy>,
    /// The disk whose shards were forged last.
    pub liar: Option<usize>,
    /// The disks that have suffered since the pool was last whole.
    pub impaired: BTreeSet<usize>,
    /// How many those may be.
    pub tolerance: usize,
    /// Each code that some segment may be in.
    pub codes: Vec<Params>,
    /// Some disk has forgotten what it was told.
    pub amnesia: bool,
    /// Disks that may have forgotten, and that no healing reaches, since they have left the pool. Old copies of a quorum are a
    /// pool of their own.
    pub forgetful_outsiders: BTreeSet<usize>,
    /// Other disks may have missed writes too, so no new fault is fair before a repair.
    pub fragile: bool,
    pub emergency: Option<Emergency>,
    /// The mount was made while disks were impaired, and has not committed since. They may know of a later commit.
    pub opened_blind: bool,
    pub compresses: bool,
    pub snapshots: Snapshots,
    pub keys: Keys,
    pub notes: Notes,
    /// How many there have been.
    pub crowds: u32,
}

/// Codes that take many times the data's size would only fill the disks.
pub fn random_params(n: usize, rng: &mut StdRng) -> Params {
    let family = *regenfs_engine::code::FAMILIES.choose(rng).expect("there are families");
    let fits = |params: &Params| params.overhead() <= 5.0 && params.rows() <= 64;
    regenfs_engine::code::all_allowed(n)
        .filter(fits)
        .filter(|params| params.family == family)
        .choose(rng)
        .or(regenfs_engine::code::all_allowed(n).next())
        .expect("every n has a code")
}

impl Run {
    pub fn start(seed: u64) -> regenfs_engine::base::error::Result<Run> {
        let (mut rng, entropy) = (StdRng::seed_from_u64(seed), Arc::new(Entropy::seeded(seed)));
        let usual = Params { family: Family::Msr, n: 6, k: 3, d: 5, l: 0, m: 0 };
        let params = match rng.random_range(0..10) {
            0..3 => usual,
            3 => Params { family: Family::Clay, k: 4, ..usual },
            _ => random_params(rng.random_range(5..=15) / 2, &mut rng),
        };
        let (members, spares) = (params.n() + [0, 0, 0, 2][rng.random_range(0..4)], rng.random_range(0..2));
        let size = [1024, 1536, 3072, 3072, 65_536, 65_536, 65_536, 65_536][rng.random_range(0..8)] << 10;
        let (disks, params) = if seed % FROM_FORMAT_1_EVERY == 3 {
            let disks =
                released::disks_of(released::FORMAT_1.choose(&mut rng).expect("there are pools"), size.max(3 << 20));
            let params = rig::open(&disks, Settings::default(), &entropy)?.fs().pool().members.params();
            (disks, params)
        } else {
            let disks: Vec<Arc<Disk>> = (0..members + spares).map(|number| Disk::new(number, size)).collect();
            rig::create(&disks, spares, params, &entropy)?;
            (disks, params)
        };
        if rng.random_bool(0.2) {
            disks.iter().for_each(|disk| disk.state.lock().cannot_append = rng.random());
        }
        // Where k members are a quorum, `--liars` asks for more of them than a root does.
        let chance_of_liars = if 2 * params.k() > params.n() { 0.6 } else { 0.2 };
        let liars = usize::from(params.can_lose() >= 2 && rng.random_bool(chance_of_liars));
        let spare_after = if rng.random() { Duration::ZERO } else { Duration::MAX };
        let settings = Settings { liars, spare_after, ..Settings::default() };
        disks.iter().for_each(|disk| disk.state.lock().proves = seed % PROOFS_EVERY == 1 && disk.number % 3 != 0);
        // A far disk that was replaced is left as it is, which the checks of space do not know.
        disks[1].state.lock().is_far = seed % FAR_EVERY == 2 && disks.len() == params.n();
        let compresses = seed % COMPRESSED_EVERY >= 3;
        let service = rig::open(&disks, settings, &entropy)?;
        if compresses {
            service.fs().pool().members.set_compression(Compression::USUAL, None);
        }
        let model = Model::of(service.fs(), WHOLE_FILE)?;
        Ok(Run {
            service,
            rng,
            entropy,
            disks,
            settings,
            possible: vec![model.clone()],
            model,
            copies: Vec::new(),
            liar: None,
            impaired: BTreeSet::new(),
            tolerance: params.can_lose(),
            codes: vec![params],
            amnesia: false,
            forgetful_outsiders: BTreeSet::new(),
            fragile: false,
            emergency: None,
            opened_blind: false,
            compresses,
            snapshots: Snapshots { are_in_use: seed % SNAPSHOTS_EVERY == 1, ..Snapshots::default() },
            keys: Keys { are_in_use: seed % KEYS_EVERY < 2, all: Vec::new() },
            notes: Notes::default(),
            crowds: 0,
        })
    }

    pub fn pool(&self) -> &Pool {
        self.service.fs().pool()
    }

    pub fn has_large_disks(&self) -> bool {
        self.disks[0].state.lock().size >= 64 << 20
    }

    pub fn note(&self, what: std::fmt::Arguments) {
        log::trace!("{what}");
    }

    /// One operation, or one step of the background work.
    pub fn work(&mut self) -> Outcome {
        if self.snapshots.are_in_use && self.rng.random_bool(0.15) {
            return self.work_on_snapshots();
        }
        let service = self.service.clone();
        let (store, choice) = (service.fs().store(), self.rng.random_range(0..100));
        self.note(format_args!("  work {choice}"));
        match choice {
            0..2 => self.work_on_the_history()?,
            2..58 => {
                let op = self.model.random_op(&mut self.rng);
                self.apply(&op)?;
            }
            58..72 => self.acknowledge("fsync", store.sync_for(Ino::ROOT.0))?,
            72..77 => self.acknowledge("a commit", store.commit())?,
            77 => self.explain("the committer", None, store.committer.save_if_due().err())?,
            78..84 => service.fs().pool().watch(),
            84..86 => clock::sleep(Duration::from_millis(1 << self.rng.random_range(0..14))),
            86..94 => (0..4).for_each(|_| _ = service.maintain(true)),
            94..98 => self.explain("tidying", None, service.tidy(true).err())?,
            _ => self.explain("compaction", None, store.compactor.compact(Urgency::Tight).err())?,
        }
        self.opened_blind &= !self.pool().commits.may_delete();
        Ok(())
    }

    pub fn acknowledge(&mut self, what: &str, outcome: regenfs_engine::base::error::Result<()>) -> Outcome {
        // Until a mount has committed once, what it shows may itself not be durable.
        if outcome.is_ok() && self.pool().commits.may_delete() {
            self.possible = vec![self.model.clone()];
            self.settle_snapshots();
        }
        self.explain(what, None, outcome.err())
    }

    /// Commits, and says whether that has worked. A failure needs a cause.
    pub fn commit(&mut self) -> Outcome<bool> {
        let committed = self.service.fs().store().commit();
        let has_worked = committed.is_ok();
        self.acknowledge("a commit", committed).map(|()| has_worked)
    }

    pub fn apply(&mut self, op: &model::Op) -> Outcome {
        let outcome = model::apply(self.service.fs(), op);
        self.note(format_args!("    {op:?}: {outcome:?}"));
        match (outcome, self.model.after(op)) {
            (Ok(()), Some(next)) => {
                self.possible.push(next.clone());
                self.model = next;
                Ok(())
            }
            (Ok(()), None) => Err(format!("{op:?} succeeded, and the model forbids it")),
            (Err(Error::Posix(_)), None) => Ok(()),
            (Err(error), _) => self.explain(&format!("{op:?}"), op.growth(), Some(error)),
        }
    }

    /// Says whether the model has changed.
    pub fn has_applied(&mut self, op: &model::Op) -> Outcome<bool> {
        let before = self.possible.len();
        self.apply(op).map(|()| self.possible.len() > before)
    }

    /// Returns whether everything could be read.
    pub fn verify(&mut self) -> Outcome<bool> {
        self.audit()?;
        self.verify_snapshots()?;
        self.verify_the_history()?;
        self.compare("the filesystem", model::readable(self.service.fs(), WHOLE_FILE), &self.model)
    }

    pub fn check_the_books_are_trusted(&self) -> Outcome {
        let has_halted = matches!(self.service.fs().store().committer.halt(), Some(Halt::WrongBooks(_)));
        ensure(!has_halted && !self.pool().members.doubts_the_books(), || {
            format!("the pool has found its books wrong: {}", self.service.status().summary)
        })
    }

    /// The books have to add up, as far as they can be read, and no commit may have found otherwise.
    pub fn audit(&self) -> Outcome {
        self.check_the_books_are_trusted()?;
        match regenfs_engine::fs::audit(&self.service.fs().store().commit_view(), &|| Ok(())) {
            Ok(report) => ensure(report.has_passed(), || format!("the audit fails: {:#?}", report.problems())),
            Err(error) => self.explain("the audit", None, Some(error)),
        }
    }

    pub fn compare(&self, what: &str, found: model::Readable, model: &Model) -> Outcome<bool> {
        let expected = model.listing();
        let is_right = found.listing.iter().all(|(path, node)| expected.get(path) == Some(node));
        let is_whole = found.errors.is_empty();
        ensure(is_right && (!is_whole || found.listing.len() == expected.len()), || {
            format!("{what} differs from the model")
        })?;
        found.errors.into_iter().try_for_each(|error| self.explain("reading", None, Some(error)))?;
        Ok(is_whole)
    }

    pub fn open_with(&self, settings: Settings) -> regenfs_engine::base::error::Result<Arc<Service>> {
        if self.compresses {
            rig::open_with_cache(&self.disks, settings, &self.entropy, 400 << 10)
        } else {
            rig::open(&self.disks, settings, &self.entropy)
        }
    }

    pub fn reopen(&mut self) -> Outcome {
        self.snapshots.open.clear();
        let mut opened = self.open_with(self.settings);
        // A commit that the power cut short may need disks that are away. Nothing else may.
        if self.fragile && !self.impaired.is_empty() && matches!(opened, Err(Error::TooFew(_))) {
            self.note(format_args!("the mount is refused until the disks are back"));
            self.reconnect();
            opened = self.open_with(self.settings);
        }
        // It may have reached one disk, and torn the root on another. The owner then does as the message says.
        if self.fragile && opened.as_ref().is_err_and(|error| error.to_string().contains("confirm or rule out")) {
            self.note(format_args!("the pool is mounted once without --liars"));
            let trusting = self.open_with(Settings { liars: 0, ..self.settings });
            opened =
                trusting.and_then(|own| own.fs().pool().commits.claim()).and_then(|_| self.open_with(self.settings));
        }
        self.service = opened.map_err(|error| format!("the pool does not open: {error}"))?;
        self.opened_blind = !self.impaired.is_empty();
        Ok(())
    }

    /// Opens the pool anew, and finds which of the possible states it is in.
    pub fn remount(&mut self) -> Outcome {
        self.reopen()?;
        self.verify_snapshots()?;
        self.verify_the_history()?;
        self.audit()?;
        let found = model::readable(self.service.fs(), WHOLE_FILE);
        ensure(found.errors.is_empty(), || format!("reading after a restart failed: {:?}", found.errors))?;
        let state = self.possible.iter().rev().find(|state| state.listing() == found.listing);
        self.model =
            state.ok_or("after a restart the filesystem is in no state that it had since the last fsync")?.clone();
        Ok(())
    }
}
