//! One run of the simulator: random operations and faults from a seed, then calm, then the check.
//!
//! Faults stay within what the pool promises to survive. So no read may be wrong, and after a power
//! cut the filesystem must equal the model at some moment since the last `fsync`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use super::disk::{Disk, Image};
use super::model::{self, Model};
use super::rig;
use crate::backing::{Name, SegmentId};
use crate::base::error::Error;
use crate::code::Params;
use crate::crypto::Entropy;
use crate::pool::Settings;
use crate::service::{Health, Service};
use crate::store::Urgency;

const STEPS: usize = 90;
const WHOLE_FILE: u32 = 1 << 20;

pub type Outcome<T = ()> = Result<T, String>;

pub fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(complaint()) }
}

pub struct Run {
    pub rng: StdRng,
    pub entropy: Arc<Entropy>,
    pub disks: Vec<Arc<Disk>>,
    pub settings: Settings,
    pub service: Arc<Service>,
    pub model: Model,
    /// The states that a power cut may leave.
    possible: Vec<Model>,
    /// Earlier copies of disks, to come back from the past.
    pub copies: Vec<(usize, Image)>,
    /// The disks that have suffered since the pool was last whole.
    pub impaired: BTreeSet<usize>,
    /// How many those may be.
    pub tolerance: usize,
    /// Some disk has forgotten what it was told.
    pub amnesia: bool,
    /// Other disks may have missed writes too, so no new fault is fair before a repair.
    pub fragile: bool,
    /// More disks are away than the pool can do without.
    pub blackout: bool,
}

/// Returns a digest of the run, or what went wrong.
pub fn simulate(seed: u64) -> Outcome<u64> {
    simulate_with(seed, None)
}

pub fn simulate_with(seed: u64, skips_sync: Option<fn(Name) -> bool>) -> Outcome<u64> {
    let mut run = Run::start(seed, skips_sync).map_err(|error| format!("seed {seed}: {error}"))?;
    for step in 0..STEPS {
        run.step().map_err(|problem| format!("seed {seed}, step {step}: {problem}"))?;
    }
    run.finish().map_err(|problem| format!("seed {seed}, at the end: {problem}"))?;
    Ok(run.disks.iter().fold(0, |digest, disk| digest.rotate_left(7) ^ disk.state.lock().trace))
}

/// Codes that take many times the data's size would only fill the disks.
pub fn random_params(n: usize, rng: &mut StdRng) -> Params {
    let family = *crate::code::Family::ALL.choose(rng).expect("there are families");
    let fits = |params: &Params| params.overhead() <= 5.0 && params.rows() <= 64;
    Params::all(n)
        .filter(fits)
        .filter(|params| params.family == family)
        .choose(rng)
        .or(Params::all(n).next())
        .expect("every n has a code")
}

impl Run {
    fn start(seed: u64, skips_sync: Option<fn(Name) -> bool>) -> crate::base::error::Result<Run> {
        let (mut rng, entropy) = (StdRng::seed_from_u64(seed), Arc::new(Entropy::seeded(seed)));
        let usual = Params { family: crate::code::Family::Msr, n: 6, k: 3, d: 5, l: 0, m: 0 };
        let params = if rng.random_bool(0.3) { usual } else { random_params(rng.random_range(3..=7), &mut rng) };
        let (members, spares) = (params.n() + [0, 0, 0, 2][rng.random_range(0..4)], rng.random_range(0..2));
        let size = [3 << 20, 64 << 20][rng.random_range(0..2)];
        let disks: Vec<Arc<Disk>> = (0..members + spares).map(|number| Disk::new(number, size)).collect();
        rig::create(&disks, spares, params, &entropy)?;
        disks.iter().for_each(|disk| disk.state.lock().skips_sync = skips_sync);
        let liars = usize::from(params.can_lose() >= 2 && rng.random_bool(0.2));
        let settings = Settings {
            liars,
            spare_after: if rng.random() { Duration::ZERO } else { Duration::MAX },
            ..Settings::default()
        };
        let service = rig::open(&disks, settings, &entropy)?;
        let (model, possible, tolerance) = (Model::default(), vec![Model::default()], params.can_lose());
        let (copies, impaired) = Default::default();
        Ok(Run {
            rng,
            entropy,
            disks,
            settings,
            service,
            model,
            possible,
            copies,
            impaired,
            tolerance,
            amnesia: false,
            fragile: false,
            blackout: false,
        })
    }

    pub fn note(&self, what: std::fmt::Arguments) {
        log::trace!("{what}");
    }

    fn step(&mut self) -> Outcome {
        let choice = self.rng.random_range(0..100);
        self.note(format_args!("step kind {choice}"));
        match choice {
            0..68 => self.work(),
            68..70 => self.second_mount(),
            70..75 => self.verify(),
            75..84 => self.fault(),
            84..87 => self.change_membership(),
            87..89 => self.black_out(),
            89..91 => self.heal(),
            91..93 => self.repair(),
            _ => self.power_cut(),
        }
    }

    /// One operation, or one step of the background work.
    pub fn work(&mut self) -> Outcome {
        let service = self.service.clone();
        let (store, choice) = (service.fs().store(), self.rng.random_range(0..100));
        self.note(format_args!("  work {choice}"));
        // Background work may fail; what counts is that nothing is lost by it.
        match choice {
            0..58 => {
                let op = self.model.random_op(&mut self.rng);
                self.apply(&op)?;
            }
            58..72 => self.acknowledge(store.sync()),
            72..78 => self.acknowledge(store.commit()),
            78..85 => service.fs().pool().watch(),
            85..94 => (0..4).for_each(|_| _ = service.maintain(true)),
            94..98 => _ = service.tidy(true),
            _ => _ = store.compact(Urgency::Tight),
        }
        Ok(())
    }

    pub fn acknowledge(&mut self, outcome: crate::base::error::Result<()>) {
        // Until a mount has committed once, what it shows may itself not be durable.
        if outcome.is_ok() && self.service.fs().pool().may_delete() {
            self.possible = vec![self.model.clone()];
        }
    }

    fn is_troubled(&self) -> bool {
        self.blackout || self.disks.iter().any(|disk| disk.state.lock().is_dark())
    }

    fn apply(&mut self, op: &model::Op) -> Outcome {
        let outcome = model::apply(self.service.fs(), op);
        self.note(format_args!("    {op:?}: {outcome:?}"));
        match (outcome, self.model.after(op)) {
            (Ok(()), Some(next)) => {
                self.possible.push(next.clone());
                self.model = next;
            }
            (Err(Error::Posix(_)), None) | (Err(Error::Full), _) => {}
            (Err(Error::ReadOnly(_) | Error::NotDurable), _)
                if self.fragile || !self.impaired.is_empty() || self.is_troubled() => {}
            (Err(Error::Unreadable(_)), _) if self.is_troubled() => {}
            (outcome, allowed) => {
                return Err(format!("{op:?} gave {outcome:?}, and the model says allowed: {}", allowed.is_some()));
            }
        }
        Ok(())
    }

    pub fn verify(&mut self) -> Outcome {
        match model::listing(self.service.fs(), WHOLE_FILE) {
            Ok(found) => ensure(found == self.model.listing(), || "the filesystem differs from the model".into()),
            Err(error) => ensure(self.is_troubled(), || format!("reading failed: {error}")),
        }
    }

    /// Opens the pool anew, and finds which of the possible states it is in.
    pub fn remount(&mut self) -> Outcome {
        let open = |run: &Run| rig::open(&run.disks, run.settings, &run.entropy);
        let opened = open(self).or_else(|refusal| {
            // A commit that the power cut short may need disks that are away. Nothing else may.
            self.note(format_args!("refused: {refusal}"));
            if self.fragile && matches!(refusal, Error::TooFew(_)) {
                self.reconnect()
            } else {
                return Err(refusal);
            }
            open(self)
        });
        self.service = opened.map_err(|error| format!("the pool does not open: {error}"))?;
        let found = model::listing(self.service.fs(), WHOLE_FILE)
            .map_err(|error| format!("reading after a restart failed: {error}"))?;
        let state = self.possible.iter().rev().find(|state| state.listing() == found);
        self.model =
            state.ok_or("after a restart the filesystem is in no state that it had since the last fsync")?.clone();
        Ok(())
    }

    /// Lets the background work run out, with the faults as they are.
    pub fn repair(&mut self) -> Outcome {
        ensure(rig::settle(&self.service), || "the background work never ends".into())?;
        let pool = self.service.fs().pool();
        self.fragile &=
            !(pool.may_delete() && self.service.status().repair.bytes_remaining == 0 && self.only_impaired_lag());
        Ok(())
    }

    /// Ends all faults. The pool must then become whole by itself, given a scrub.
    pub fn heal(&mut self) -> Outcome {
        self.reconnect();
        self.service.fs().pool().recheck();
        rig::settle(&self.service);
        if !self.service.fs().pool().has_quorum() {
            // It was opened without the disks that knew of a later commit.
            self.remount()?;
        }
        self.service.fs().pool().update_chores(|chores, _| chores.scrub_from = Some(SegmentId::default()));
        self.repair()?;
        self.acknowledge(self.service.fs().store().commit());
        // A read error is remembered for a while, and a remount is quicker than waiting.
        self.remount()?;
        self.repair()?;
        let (status, params) = (self.service.status(), self.service.fs().pool().params());
        if self.is_full() {
            return Ok(());
        }
        ensure(status.state == Health::Healthy && status.can_lose == params.can_lose(), || {
            format!("the pool does not heal: {status:#?}")
        })?;
        (self.tolerance, self.amnesia, self.fragile) = (params.can_lose(), false, false);
        self.impaired.clear();
        Ok(())
    }

    /// Then repair may have no room, and has to wait for files to be deleted.
    pub fn is_full(&self) -> bool {
        self.service.fs().pool().room().free == 0
    }

    fn finish(&mut self) -> Outcome {
        self.heal()?;
        self.verify()?;
        if !self.is_full() {
            let pool = self.service.fs().pool().clone();
            let gone: Vec<Arc<Disk>> =
                self.disks.sample(&mut self.rng, pool.params().can_lose() - self.settings.liars).cloned().collect();
            gone.iter().for_each(|disk| disk.state.lock().absent = true);
            self.remount()?;
            self.reconnect();
            self.remount()?;
        }
        self.model.removals().iter().try_for_each(|op| self.apply(op))?;
        self.heal()?;
        self.verify()?;

        let (fs, view) = (self.service.fs(), self.service.fs().store().commit_view());
        let (inodes, live) = (fs.usage().map(|usage| usage.inodes), view.live_bytes());
        ensure(matches!(inodes, Ok(1)) && live < 400, || format!("{inodes:?} inodes and {live} bytes stay in use"))?;
        let needed = view.segments(SegmentId::default(), usize::MAX).map_err(|error| error.to_string())?;
        let members: Vec<_> = fs.pool().backings().into_iter().map(|backing| backing.path).collect();
        let shards = |disk: &Arc<Disk>| {
            disk.state.lock().image.files.keys().filter(|name| matches!(name, Name::Shard(_))).count()
        };
        let stored: usize = self.disks.iter().filter(|disk| members.contains(&disk.path().into())).map(shards).sum();
        let expected: usize = needed.iter().map(|descriptor| descriptor.params.n()).sum();
        ensure(stored == expected, || format!("{stored} shards are stored, and {expected} needed"))
    }
}
