//! What the simulator does to a pool.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use regenfs_engine::service;

use super::disk::{Disk, Image};
use super::mechanics;
use super::mechanics::SPIN_UP;
use super::rig;
use super::run::{Emergency, OldCopy, Outcome, Run, ensure, random_params};
use crate::scheduler;
use regenfs_engine::backing::{Name, PATIENCE};
use regenfs_engine::base::clock;
use regenfs_engine::code::Request;
use regenfs_engine::pool::{Compression, Members};

const MAX_DISKS: usize = 11;

/// A fault that leaves what the disk holds as it is.
#[derive(Clone, Copy, Debug)]
pub enum Outage {
    Unplugged,
    RefusesWrites,
    RefusesReads,
    Hangs,
    Slow,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Out(Outage),
    Copied,
    /// An old copy takes its place.
    Outdated,
    Emptied,
    Rot,
}

impl Outage {
    const ALL: [Outage; 7] = {
        use Outage::*;
        [Unplugged, Unplugged, RefusesWrites, RefusesReads, Hangs, Hangs, Slow]
    };

    /// The second of a kind may end the first.
    pub fn strike(self, disk: &Disk, rng: &mut StdRng) {
        match self {
            Outage::Unplugged => disk.state.lock().absent ^= true,
            Outage::RefusesWrites => disk.state.lock().refuses_writes ^= true,
            Outage::RefusesReads => disk.state.lock().refuses_reads ^= true,
            Outage::Hangs => {
                let time = Duration::from_secs([2, 5, 30, 100][rng.random_range(0..4)]);
                disk.mechanics.lock().hung_until = Some(clock::now() + time);
            }
            Outage::Slow => disk.mechanics.lock().slowness = Duration::from_millis(1 << rng.random_range(6..12)),
        }
    }
}

impl Fault {
    fn random(rng: &mut StdRng) -> Fault {
        use Fault::*;
        let all = Outage::ALL.map(Out).into_iter().chain([Copied, Outdated, Outdated, Emptied, Rot, Rot]);
        all.choose(rng).expect("there are faults")
    }
}

impl Run {
    pub fn reconnect(&mut self) {
        for disk in &self.disks {
            let mut state = disk.state.lock();
            (state.absent, state.refuses_reads, state.refuses_writes) = (false, false, false);
            disk.mechanics.lock().slowness = Duration::ZERO;
        }
    }

    /// A disk whose fault the pool has to survive.
    fn pick_a_victim(&mut self) -> Option<usize> {
        // With `--liars 1` the first disk to suffer is the one that may lie, and it counts twice.
        let has_room = self.impaired.len() + self.settings.liars < self.tolerance;
        (0..self.disks.len()).filter(|number| has_room || self.impaired.contains(number)).choose(&mut self.rng)
    }

    /// Now and then takes one disk of a whole pool away, if the rest can do without it and still write.
    pub fn perhaps_lose_a_disk(&mut self) {
        let (active, params) = (self.pool().members.roster().active().len(), self.pool().members.params());
        let can_do_without = active > 2 && self.tolerance > self.settings.liars && params.n() > 2;
        let is_plain = self.impaired.is_empty() && !self.pool().members.needs_conversion();
        if can_do_without && is_plain && self.rng.random_bool(0.4) {
            let number = self.rng.random_range(0..self.disks.len());
            self.note(format_args!("disk {number} is lost"));
            self.disks[number].state.lock().absent = true;
            self.impaired.insert(number);
        }
    }

    /// The disk counts as impaired from now on.
    pub fn plan_an_outage(&mut self) -> Option<(usize, Outage)> {
        let number = self.pick_a_victim()?;
        self.impaired.insert(number);
        self.note_an_unclaimed_term();
        Some((number, *Outage::ALL.choose(&mut self.rng)?))
    }

    pub fn fault(&mut self) -> Outcome {
        if self.fragile {
            return self.repair();
        }
        let Some(number) = self.pick_a_victim() else { return Ok(()) };
        let (disk, kind) = (self.disks[number].clone(), Fault::random(&mut self.rng));
        self.note(format_args!("{kind:?} on disk {number}"));
        if self.settings.liars > 0 && self.impaired.is_empty() {
            let victim = self.service.fs().pool().members.member_at(disk.path().as_ref()).map(Members::of);
            // A victim that is full or absent is simply not forged.
            let _ = victim.and_then(|victim| super::forge::forge(self.service.fs().store(), victim, &self.entropy));
            self.liar = Some(number);
        }
        self.impaired.insert(number);
        self.note_an_unclaimed_term();
        self.amnesia |= matches!(kind, Fault::Outdated | Fault::Emptied | Fault::Rot);
        let (state, lies) = (|| disk.state.lock(), self.liar == Some(number));
        match kind {
            Fault::Out(outage) => outage.strike(&disk, &mut self.rng),
            Fault::Copied => self.copies.push(OldCopy { disk: number, image: state().image.clone(), lies }),
            Fault::Outdated => {
                let copies = self.copies.iter().filter(|copy| copy.disk == number && (lies || !copy.lies));
                if let Some(copy) = copies.choose(&mut self.rng) {
                    state().replace_with(copy.image.clone());
                }
            }
            Fault::Emptied => state().replace_with(Image::default()),
            Fault::Rot => {
                state().root_writes += 1;
                self.rot(&mut state().image);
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
        if self.rng.random_bool(if self.settings.liars > 0 { 0.5 } else { 0.05 }) {
            return self.black_out_under_a_writer();
        }
        let count = self.rng.random_range(1..=self.disks.len());
        let gone: Vec<Arc<Disk>> = self.disks.sample(&mut self.rng, count).cloned().collect();
        self.begin_a_blackout(&gone);
        (0..8).try_for_each(|_| self.work())?;
        if self.rng.random_bool(0.03) {
            self.burst()?;
        }
        self.verify()?;
        let is_asleep = |disk: &Arc<Disk>| {
            let is_absent = disk.state.lock().absent;
            let mechanics = disk.mechanics.lock();
            let is_spinning_up = mechanics.ready_at(mechanics::Request::ToTheMedium) >= clock::now() + PATIENCE;
            is_absent && (mechanics.is_spun_down || is_spinning_up)
        };
        let has_to_spin_up = self.disks.iter().any(is_asleep);
        // One may have been spun down again during its spin-up. It is not asked before that has ended, and then needs another.
        let busy_while_spun_down = |disk: &Arc<Disk>| {
            let mechanics = disk.mechanics.lock();
            mechanics.is_spun_down.then(|| mechanics.ready_at(mechanics::Request::ToTheMedium))
        };
        let busy_until = self.disks.iter().filter_map(busy_while_spun_down).max();
        if let Some(time) = busy_until.filter(|&time| has_to_spin_up && time > clock::now()) {
            clock::sleep(time - clock::now());
        }
        // One whose spin-up is nearly over has not answered yet either.
        let gone = self.disks.iter().filter(|disk| disk.state.lock().absent && !has_to_spin_up);
        let ready_at = gone.map(|disk| disk.mechanics.lock().ready_at(mechanics::Request::ToTheMedium)).max();
        if let Some(time) = ready_at.filter(|&time| time > clock::now()) {
            clock::sleep(time - clock::now() + mechanics::SEEK);
        }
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

    fn begin_a_blackout(&mut self, gone: &[Arc<Disk>]) {
        gone.iter().for_each(|disk| disk.state.lock().absent = true);
        (self.emergency, self.fragile) = (Some(Emergency::Blackout), true);
        self.note_an_unclaimed_term();
    }

    /// All but a quorum go while a program writes. With `--liars`, that may be enough for a root, and too few for a segment.
    /// All of the mount's threads run, so the program waits for the writers and does not meet their errors itself.
    fn black_out_under_a_writer(&mut self) -> Outcome {
        self.open_a_file_for_a_burst()?;
        let (members, mut gone) = (&self.service.fs().pool().members, self.disks.clone());
        let (active, k) = (members.roster().active(), members.params().k());
        gone.shuffle(&mut self.rng);
        gone.sort_by_key(|disk| members.member_at(disk.path().as_ref()).is_ok_and(|member| active.contains(member)));
        gone.truncate(gone.len().saturating_sub(k.max(active.len() / 2 + 1)));
        self.begin_a_blackout(&gone);
        self.service.start();
        self.write_until_refused()?;
        self.service.stop();
        self.reconnect();
        self.emergency = None;
        self.cut_the_power()?;
        self.remount()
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
            if self.has_lost_power() {
                break;
            }
        }
        self.cut_the_power()?;
        self.remount()
    }

    pub fn cut_the_power(&mut self) -> Outcome {
        self.note(format_args!("the power fails"));
        scheduler::cut_the_power();
        self.disks.iter().for_each(|disk| disk.state.lock().restart(&mut self.rng));
        self.check_for_split_brain()
    }

    /// Whether the power has failed for some disk.
    pub fn has_lost_power(&self) -> bool {
        self.disks.iter().any(|disk| disk.state.lock().has_lost_power())
    }

    /// Splits copies of the disks in two. At most one part may be able to commit.
    fn check_for_split_brain(&mut self) -> Outcome {
        if self.amnesia {
            return Ok(());
        }
        let mut copies: Vec<Arc<Disk>> = self.disks.iter().map(|disk| disk.duplicate_without_faults()).collect();
        copies.shuffle(&mut self.rng);
        copies.retain(|copy| !self.forgetful_outsiders.contains(&copy.number));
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

    /// A change of the members, the code or the compression. The run allows for it from now on, however it ends.
    pub fn plan_a_change(&mut self) -> Option<service::Request> {
        if !self.impaired.is_empty() || self.disks.len() >= MAX_DISKS {
            return None;
        }
        if self.compresses && self.rng.random_bool(0.4) {
            let compression = if self.rng.random() { Compression::USUAL } else { Compression::Off };
            return Some(service::Request::Compress { compression, existing: self.rng.random() });
        }
        let (choice, old) = (self.rng.random_range(0..5), self.disks.choose(&mut self.rng)?.path().into());
        let (size, has_quick_syncs) = {
            let first = self.disks[0].state.lock();
            (first.size, first.has_quick_syncs)
        };
        let new = Disk::new(self.disks.len(), size);
        new.state.lock().has_quick_syncs = has_quick_syncs;
        self.disks.extend((choice < 2).then(|| new.clone()));
        Some(match choice {
            0 => service::Request::Add { path: new.path().into(), spare: self.rng.random_bool(0.3), site: None },
            1 => service::Request::Replace { old, new: new.path().into() },
            2 => service::Request::Remove { path: old },
            _ => service::Request::Reshape(self.plan_a_code()?),
        })
    }

    fn plan_a_code(&mut self) -> Option<Request> {
        let active = self.pool().members.roster().active().len();
        let params = random_params(self.rng.random_range(active.min(3)..=active.min(7)), &mut self.rng);
        if params.can_lose() < 2 * self.settings.liars {
            return None;
        }
        self.tolerance = self.tolerance.min(params.can_lose());
        self.codes.push(params);
        Some(rig::request_for(params))
    }

    /// A refusal is as good an outcome as any, and a power cut may come in the middle.
    fn start_a_change(&mut self) {
        let Some(change) = self.plan_a_change() else { return };
        let (service, newest) = (&self.service, || rig::given(&self.disks[self.disks.len() - 1]));
        let outcome = match change {
            service::Request::Compress { compression, existing } => service.compress(compression, existing),
            service::Request::Add { spare, .. } => service.add(newest(), spare),
            service::Request::Replace { old, .. } => service.replace(old.as_ref(), newest()).map(|_| ()),
            service::Request::Remove { path } => service.remove(path.as_ref()).map(|_| ()),
            service::Request::Reshape(code) => service.reshape(&code),
            _ => unreachable!("no other change is planned"),
        };
        self.note(format_args!("a change: {outcome:?}, now {}", self.pool().members.params()));
    }
}
