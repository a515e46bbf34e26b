//! What the simulator does to a pool.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::disk::{Disk, Image};
use super::rig;
use super::run::{Outcome, Run, ensure, random_params};
use crate::backing::Name;
use crate::code::Request;
use crate::pool::{BackingState, Members};

const MAX_DISKS: usize = 11;

impl Run {
    pub fn reconnect(&mut self) {
        for disk in &self.disks {
            let mut state = disk.state.lock();
            (state.absent, state.refuses_reads, state.refuses_writes) = (false, false, false);
        }
    }

    pub fn only_impaired_lag(&self) -> bool {
        let is_impaired =
            |path: &std::path::Path| self.impaired.iter().any(|&number| *self.disks[number].path() == *path);
        let is_well = |state: BackingState| matches!(state, BackingState::Ok | BackingState::Spare);
        let pool = self.service.fs().pool();
        pool.roster().leaving().is_empty()
            && pool.backings().iter().all(|backing| is_well(backing.state) || is_impaired(&backing.path))
    }

    pub fn fault(&mut self) -> Outcome {
        if self.fragile {
            return self.repair();
        }
        // With `--liars 1` the first disk to suffer is the one that may lie, and it counts twice.
        let has_room = self.impaired.len() + self.settings.liars < self.tolerance;
        let candidates = (0..self.disks.len()).filter(|number| has_room || self.impaired.contains(number));
        let Some(number) = candidates.choose(&mut self.rng) else { return Ok(()) };
        let (disk, kind) = (self.disks[number].clone(), self.rng.random_range(0..10));
        self.note(format_args!("fault {kind} on disk {number}"));
        if self.settings.liars > 0 && self.impaired.is_empty() {
            let victim = self.service.fs().pool().member_at(disk.path().as_ref()).map(Members::of);
            // A victim that is full or absent is simply not forged.
            let _ = victim.and_then(|victim| super::forge(self.service.fs().store(), victim, &self.entropy));
        }
        self.impaired.insert(number);
        self.amnesia |= kind >= 5;
        let mut state = disk.state.lock();
        match kind {
            0 | 1 => state.absent ^= true,
            2 => state.refuses_writes ^= true,
            3 => state.refuses_reads ^= true,
            4 => self.copies.push((number, state.image.clone())),
            5 | 6 => self
                .copies
                .iter()
                .filter(|copy| copy.0 == number)
                .choose(&mut self.rng)
                .into_iter()
                .for_each(|copy| state.replace_with(copy.1.clone())),
            7 => state.replace_with(Image::default()),
            _ => {
                state.root_writes += 1;
                self.rot(&mut state.image);
            }
        }
        Ok(())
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
        (self.blackout, self.fragile) = (true, true);
        (0..8).try_for_each(|_| self.work())?;
        self.verify()?;
        self.reconnect();
        self.blackout = false;
        self.service.fs().pool().watch();
        self.verify()
    }

    /// Each disk loses power at a step of its own, since their writes run side by side.
    pub fn power_cut(&mut self) -> Outcome {
        let (base, spread) = (self.rng.random_range(1..14), [1, 3][self.rng.random_range(0..2)]);
        self.disks.iter().for_each(|disk| disk.state.lock().fuse = Some(base + self.rng.random_range(0..spread)));
        self.fragile = true;
        if self.rng.random_bool(0.25) {
            self.start_a_change();
        }
        for _ in 0..30 {
            self.work()?;
            if self.disks.iter().any(|disk| disk.state.lock().is_dark()) {
                break;
            }
        }
        self.note(format_args!("the power fails"));
        self.disks.iter().for_each(|disk| disk.state.lock().restart(&mut self.rng));
        self.check_for_split_brain()?;
        self.remount()
    }

    /// Splits copies of the disks in two. At most one part may be able to commit.
    fn check_for_split_brain(&mut self) -> Outcome {
        if self.amnesia {
            return Ok(());
        }
        let mut copies: Vec<Arc<Disk>> = self.disks.iter().map(|disk| disk.duplicate()).collect();
        copies.shuffle(&mut self.rng);
        for copy in &copies {
            let mut state = copy.state.lock();
            (state.absent, state.refuses_reads, state.refuses_writes) = (false, false, false);
        }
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
        let old = self.disks.choose(&mut self.rng).map(|disk| disk.path()).unwrap_or_default();
        let new = Disk::new(self.disks.len(), self.disks[0].state.lock().size);
        self.disks.extend((choice < 2).then(|| new.clone()));
        let outcome = match choice {
            0 => service.add(rig::given(&new), self.rng.random_bool(0.3)),
            1 => service.replace(old.as_ref(), rig::given(&new)).map(|_| ()),
            2 => service.remove(old.as_ref()).map(|_| ()),
            _ => {
                let params =
                    random_params(self.rng.random_range(3..=pool.roster().active().len().min(7)), &mut self.rng);
                if params.can_lose() < 2 * self.settings.liars {
                    return;
                }
                self.tolerance = self.tolerance.min(params.can_lose());
                let (k, d, width, secrecy) =
                    (Some(params.k()), Some(params.d()), Some(params.n()), Some((params.l.into(), params.m.into())));
                service.reshape(&Request {
                    code: Some(params.family.name().into()),
                    k,
                    d,
                    width,
                    secrecy,
                    ..Request::default()
                })
            }
        };
        self.note(format_args!("change {choice} of {old}: {outcome:?}, now {}", pool.params()));
    }
}
