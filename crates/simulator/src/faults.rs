//! What the simulator does to a pool.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::disk::{Disk, Image};
use super::mechanics::SPIN_UP;
use super::rig;
use super::run::{Emergency, Outcome, Run, ensure, random_params};
use regenfs_engine::backing::{Lane, Name, PATIENCE};
use regenfs_engine::base::{clock, virtual_time};
use regenfs_engine::code::Request;
use regenfs_engine::pool::{Compression, Members};

const MAX_DISKS: usize = 11;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Unplugged,
    RefusesWrites,
    RefusesReads,
    Hangs,
    Slow,
    /// For a later `OldCopy`.
    Copied,
    OldCopy,
    Emptied,
    Rot,
}

impl Fault {
    const ALL: [Fault; 13] = {
        use Fault::*;
        [
            Unplugged,
            Unplugged,
            RefusesWrites,
            RefusesReads,
            Hangs,
            Hangs,
            Slow,
            Copied,
            OldCopy,
            OldCopy,
            Emptied,
            Rot,
            Rot,
        ]
    };
}

impl Run {
    pub fn reconnect(&mut self) {
        for disk in &self.disks {
            let mut state = disk.state.lock();
            (state.absent, state.refuses_reads, state.refuses_writes) = (false, false, false);
            disk.mechanics.lock().slowness = Duration::ZERO;
        }
    }

    pub fn fault(&mut self) -> Outcome {
        if self.fragile {
            return self.repair();
        }
        // With `--liars 1` the first disk to suffer is the one that may lie, and it counts twice.
        let has_room = self.impaired.len() + self.settings.liars < self.tolerance;
        let candidates = (0..self.disks.len()).filter(|number| has_room || self.impaired.contains(number));
        let Some(number) = candidates.choose(&mut self.rng) else { return Ok(()) };
        let (disk, kind) = (self.disks[number].clone(), *Fault::ALL.choose(&mut self.rng).expect("there are faults"));
        self.note(format_args!("{kind:?} on disk {number}"));
        if self.settings.liars > 0 && self.impaired.is_empty() {
            let victim = self.service.fs().pool().members.member_at(disk.path().as_ref()).map(Members::of);
            // A victim that is full or absent is simply not forged.
            let _ = victim.and_then(|victim| super::forge::forge(self.service.fs().store(), victim, &self.entropy));
        }
        self.impaired.insert(number);
        self.note_an_unclaimed_term();
        self.amnesia |= matches!(kind, Fault::OldCopy | Fault::Emptied | Fault::Rot);
        let mut state = disk.state.lock();
        match kind {
            Fault::Unplugged => state.absent ^= true,
            Fault::RefusesWrites => state.refuses_writes ^= true,
            Fault::RefusesReads => state.refuses_reads ^= true,
            Fault::Hangs => {
                let time = Duration::from_secs([2, 5, 30, 100][self.rng.random_range(0..4)]);
                disk.mechanics.lock().hung_until = Some(clock::now() + time);
            }
            Fault::Slow => disk.mechanics.lock().slowness = Duration::from_millis(1 << self.rng.random_range(6..12)),
            Fault::Copied => self.copies.push((number, state.image.clone())),
            Fault::OldCopy => {
                if let Some((_, image)) = self.copies.iter().filter(|copy| copy.0 == number).choose(&mut self.rng) {
                    state.replace_with(image.clone());
                }
            }
            Fault::Emptied => state.replace_with(Image::default()),
            Fault::Rot => {
                state.root_writes += 1;
                self.rot(&mut state.image);
            }
        }
        Ok(())
    }

    /// A real mount claims its term at once, and reads the log again for that. If the disks that lack a torn record have gone by
    /// then, it may have been acknowledged.
    fn note_an_unclaimed_term(&mut self) {
        self.opened_blind |= !self.pool().commits.may_delete();
    }

    /// Drives that have to spin up may delay work and miss writes, but must fail nothing.
    pub fn spin_down(&mut self) -> Outcome {
        if self.impaired.is_empty() {
            let count = self.rng.random_range(1..=self.disks.len());
            self.disks.sample(&mut self.rng, count).for_each(|disk| disk.mechanics.lock().is_spun_down = true);
            self.fragile = true;
        }
        (0..6).try_for_each(|_| self.work())
    }

    fn rot(&mut self, image: &mut Image) {
        let names: Vec<Name> = image.files.keys().copied().collect();
        for name in names.sample(&mut self.rng, 6).copied().collect::<Vec<Name>>() {
            let other = names.choose(&mut self.rng).and_then(|other| image.files.get(other)).cloned();
            let Some(file) = image.files.get_mut(&name).map(Arc::make_mut).filter(|file| !file.is_empty()) else {
                continue;
            };
            let at = self.rng.random_range(0..file.len());
            match self.rng.random_range(0..6) {
                0 => file.truncate(at),
                1 => file[at..].fill(0),
                2 => *file = other.map(|other| other.to_vec()).unwrap_or_default(),
                3 => _ = image.files.remove(&name),
                _ => file[at] ^= 1 << self.rng.random_range(0..8),
            }
        }
    }

    /// Any number of disks go, work goes on as it can, and they come back to the same mount.
    pub fn black_out(&mut self) -> Outcome {
        if !self.impaired.is_empty() {
            return Ok(());
        }
        let count = self.rng.random_range(1..=self.disks.len());
        self.disks.sample(&mut self.rng, count).for_each(|disk| disk.state.lock().absent = true);
        (self.emergency, self.fragile) = (Some(Emergency::Blackout), true);
        self.note_an_unclaimed_term();
        (0..8).try_for_each(|_| self.work())?;
        self.verify()?;
        let is_asleep = |disk: &Arc<Disk>| {
            let is_absent = disk.state.lock().absent;
            let mechanics = disk.mechanics.lock();
            let is_spinning_up = mechanics.ready_at(Lane::Ordered) >= clock::now() + PATIENCE;
            is_absent && (mechanics.is_spun_down || is_spinning_up)
        };
        let has_to_spin_up = self.disks.iter().any(is_asleep);
        self.reconnect();
        self.emergency = None;
        self.pool().watch();
        // A disk that was unplugged is not back before it has answered.
        if has_to_spin_up {
            clock::sleep(SPIN_UP);
            self.pool().watch();
        }
        self.verify().map(|_| ())
    }

    /// Each disk loses power at a step of its own, since their writes run side by side.
    pub fn light_the_fuses(&mut self, steps: u32) {
        let (base, spread) = (self.rng.random_range(1..steps), [1, 3][self.rng.random_range(0..2)]);
        self.disks.iter().for_each(|disk| disk.state.lock().fuse = Some(base + self.rng.random_range(0..spread)));
        self.fragile = true;
    }

    pub fn power_cut(&mut self) -> Outcome {
        self.light_the_fuses(14);
        if self.rng.random_bool(0.25) {
            self.start_a_change();
        }
        for _ in 0..30 {
            self.work()?;
            if self.is_dark() {
                break;
            }
        }
        self.cut_the_power()?;
        self.remount()
    }

    pub fn cut_the_power(&mut self) -> Outcome {
        self.note(format_args!("the power fails"));
        virtual_time::drop_events();
        self.disks.iter().for_each(|disk| disk.state.lock().restart(&mut self.rng));
        self.check_for_split_brain()
    }

    /// Whether the power has failed for some disk.
    pub fn is_dark(&self) -> bool {
        self.disks.iter().any(|disk| disk.state.lock().is_dark())
    }

    /// Splits copies of the disks in two. At most one part may be able to commit.
    fn check_for_split_brain(&mut self) -> Outcome {
        if self.amnesia {
            return Ok(());
        }
        let mut copies: Vec<Arc<Disk>> = self.disks.iter().map(|disk| disk.duplicate_without_faults()).collect();
        copies.shuffle(&mut self.rng);
        let commits = |part: &[Arc<Disk>]| {
            rig::open(part, self.settings, &self.entropy).is_ok_and(|service| {
                service.fs().pool().watch();
                service.fs().store().commit().is_ok()
            })
        };
        let (one, other) = copies.split_at(copies.len() / 2);
        ensure(!(commits(one) && commits(other)), || "two separate sets of disks can both commit".into())
    }

    pub fn change_membership(&mut self) -> Outcome {
        if self.impaired.is_empty() && !self.fragile {
            self.start_a_change();
        }
        Ok(())
    }

    /// A refusal is as good an outcome as any, and a power cut may come in the middle.
    fn start_a_change(&mut self) {
        let service = self.service.clone();
        let (pool, choice) = (service.fs().pool(), self.rng.random_range(0..5));
        if !self.impaired.is_empty() || self.disks.len() >= MAX_DISKS {
            return;
        }
        if self.compresses && self.rng.random_bool(0.4) {
            let compression = if self.rng.random() { Compression::USUAL } else { Compression::Off };
            let outcome = service.compress(compression, self.rng.random());
            return self.note(format_args!("compression {compression}: {outcome:?}"));
        }
        let old = self.disks.choose(&mut self.rng).map(|disk| disk.path()).unwrap_or_default();
        let new = Disk::new(self.disks.len(), self.disks[0].state.lock().size);
        new.state.lock().has_quick_syncs = self.disks[0].state.lock().has_quick_syncs;
        self.disks.extend((choice < 2).then(|| new.clone()));
        let outcome = match choice {
            0 => service.add(rig::given(&new), self.rng.random_bool(0.3)),
            1 => service.replace(old.as_ref(), rig::given(&new)).map(|_| ()),
            2 => service.remove(old.as_ref()).map(|_| ()),
            _ => {
                let active = pool.members.roster().active().len();
                let params = random_params(self.rng.random_range(active.min(3)..=active.min(7)), &mut self.rng);
                if params.can_lose() < 2 * self.settings.liars {
                    return;
                }
                self.tolerance = self.tolerance.min(params.can_lose());
                self.codes.push(params);
                let (k, d, width, secrecy) =
                    (Some(params.k()), Some(params.d()), Some(params.n()), Some((params.l.into(), params.m.into())));
                service.reshape(&Request { code: Some(params.family), k, d, width, secrecy, ..Request::default() })
            }
        };
        self.note(format_args!("change {choice} of {old}: {outcome:?}, now {}", pool.members.params()));
    }
}
