//! Keys that are added, changed, removed and rotated among the faults. Each that the pool has must open it, and no other.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::disk::Disk;
use super::expected::Key;
use super::rig;
use super::run::{Outcome, Run, ensure};
use regenfs_engine::backing::Name;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::crypto::{KeyMemory, Passphrase, new_recovery_key};
use regenfs_engine::pool::{Discovery, Label, RootFile, Settings};
use regenfs_engine::service::{Health, KeyAction, KeyRequest};

const MAX_KEYS: usize = 4;

impl Run {
    fn on_keys(&self, action: KeyAction) -> Result<()> {
        rig::on_keys(&self.service, action).map(|_| ())
    }

    fn change_a_passphrase(&mut self, key: usize) -> Result<()> {
        let Key { name, passphrase: former, .. } = &self.keys.all[key];
        let (name, former) = (name.clone(), Some(former.clone()));
        let passphrase: Passphrase = format!("passphrase {}", self.keys.all.len()).into_bytes().into();
        let action = KeyAction::Change { passphrase: Some(passphrase.clone()), memory: Some(KeyMemory::LEAST) };
        let outcome = self.service.execute_on_keys(&KeyRequest { passphrase: former.clone(), action }).map(|_| ());
        self.keys.all[key].opens = outcome.is_ok().then_some(false);
        let opens = outcome.is_ok().then_some(true);
        self.keys.all.push(Key { name, passphrase, opens, former: former.filter(|_| opens.is_none()) });
        outcome
    }

    /// The first is the one that mounts use.
    fn change_a_key(&mut self) -> Outcome {
        let present: Vec<usize> = (0..self.keys.all.len()).filter(|&i| self.keys.all[i].opens == Some(true)).collect();
        let outcome = match (self.rng.random_range(0..5), present.choose(&mut self.rng)) {
            (0..2, _) => self.on_keys(KeyAction::Rotate),
            _ if !self.pool().has_passphrase() => self.on_keys(KeyAction::Add {
                name: "own".into(),
                passphrase: rig::PASSPHRASE.to_vec().into(),
                is_recovery: true,
                memory: None,
            }),
            (4, Some(&i)) => self.change_a_passphrase(i),
            (choice, Some(&i)) if choice == 2 || present.len() >= MAX_KEYS => {
                let outcome = self.on_keys(KeyAction::Remove { name: self.keys.all[i].name.clone() });
                self.keys.all[i].opens = outcome.is_ok().then_some(false);
                outcome
            }
            _ => {
                let passphrase: Passphrase = new_recovery_key(&self.entropy).as_bytes().to_vec().into();
                let name = self.keys.all.len().to_string();
                let outcome = self.on_keys(KeyAction::Add {
                    name: name.clone(),
                    passphrase: passphrase.clone(),
                    is_recovery: true,
                    memory: None,
                });
                self.keys.all.push(Key { name, passphrase, opens: outcome.is_ok().then_some(true), former: None });
                outcome
            }
        };
        self.note(format_args!("a change of keys: {outcome:?}"));
        let as_for_a_commit = |error| if matches!(error, Error::TooFew(_)) { Error::NotDurable } else { error };
        self.explain("a change of keys", None, outcome.err().map(as_for_a_commit))
    }

    pub fn change_keys(&mut self) -> Outcome {
        if self.fragile {
            return self.repair();
        }

        // A member that has just been added gets its share at the watcher's next look. `can_lose` does not count on it before.
        let have_all_a_share = (self.pool().members.shareless() & self.pool().members.roster().active()).is_empty();
        let was_whole = self.impaired.is_empty() && have_all_a_share && self.service.status().state == Health::Healthy;
        if self.rng.random() {
            self.change_a_key()?;
            self.check_keys_from_k_disks(was_whole)?;
            return self.check_keys(&self.disks, true);
        }
        let steps = [30, 60, 200][self.rng.random_range(0..3)];
        self.light_the_fuses(steps);
        self.change_a_key()?;
        for _ in 0..40 {
            if self.has_lost_power() || !self.service.maintain(true) {
                break;
            }
        }
        self.cut_the_power()?;
        self.check_keys_from_k_disks(was_whole)?;
        self.remount()?;
        self.check_keys(&self.disks, true)
    }

    fn check_keys_from_k_disks(&mut self, was_whole: bool) -> Outcome {
        self.k_up_to_date_disks(was_whole).map_or(Ok(()), |some| self.check_keys(&some, false))
    }

    /// Of the active members that no fault has hit, and that hold the newest root of all, if there are so many. In a pool that
    /// was not whole, one may have taken that root and missed its label, and is then not up to date either.
    fn k_up_to_date_disks(&mut self, was_whole: bool) -> Option<Vec<Arc<Disk>>> {
        let pool = self.pool();
        let root_of = |disk: &Arc<Disk>| {
            let files = &disk.state.lock().image.files;
            let roots = Name::ROOTS.iter().filter_map(|name| RootFile::open(pool.keys(), files.get(name)?));
            roots.map(|file| file.root).max_by_key(|root| root.commit)
        };
        let newest = self.disks.iter().filter_map(root_of).max_by_key(|root| root.commit)?;
        let (commit, roster) = (newest.commit, &newest.roster);
        let has_the_label = |disk: &Arc<Disk>| {
            let files = &disk.state.lock().image.files;
            let mut shares = Name::LABELS.iter().filter_map(|name| Label::parse(files.get(name)?)?.body.ok()?.share);
            shares.any(|share| share.number == roster.sharing.number)
        };
        let is_active = |disk: &Arc<Disk>| {
            pool.members.member_at(disk.path().as_ref()).is_ok_and(|member| roster.active().contains(member))
        };
        let is_up_to_date = |disk: &&Arc<Disk>| {
            is_active(disk)
                && !self.impaired.contains(&disk.number)
                && root_of(disk).is_some_and(|root| root.commit == commit)
                && (was_whole || has_the_label(disk))
        };
        let current: Vec<Arc<Disk>> = self.disks.iter().filter(is_up_to_date).cloned().collect();
        let count = usize::from(roster.sharing.threshold).max(self.settings.liars + 1);
        (current.len() >= count).then(|| current.sample(&mut self.rng, count).cloned().collect())
    }

    /// On copies of `disks`, with no fault but what they hold.
    fn check_keys(&self, disks: &[Arc<Disk>], checks_removed: bool) -> Outcome {
        let copies: Vec<Arc<Disk>> = disks.iter().map(|disk| disk.duplicate_without_faults()).collect();
        let open = |passphrase: &[u8]| {
            let found = Discovery::of(copies.iter().map(rig::given).collect(), true)?.unlock(Some(passphrase))?;
            found.open(
                Settings { read_only: true, patient: true, ..self.settings },
                Some(passphrase),
                self.entropy.clone(),
                |_| Ok(()),
            )
        };
        open(rig::PASSPHRASE).map_err(|error| format!("the pool's own key does not open it: {error}"))?;
        for Key { name, passphrase, opens, former } in self.keys.all.iter().rev().take(2 * MAX_KEYS) {
            let is_right = match opens {
                Some(true) => open(passphrase).is_ok(),
                Some(false) if checks_removed => open(passphrase).is_err(),
                _ => former.as_ref().is_none_or(|former| open(passphrase).is_ok() || open(former).is_ok()),
            };
            ensure(is_right, || {
                format!("key {name} should open the pool: {opens:?}, and gives {:?}", open(passphrase))
            })?;
        }
        Ok(())
    }

    /// For a pool that is healthy, and has given back its space.
    pub fn check_rotation(&self) -> Outcome {
        let (roster, view) = (self.pool().members.roster(), self.service.fs().store().commit_view());
        let segments = view
            .segments(regenfs_engine::backing::SegmentId::FIRST, None, usize::MAX)
            .map_err(|error| error.to_string())?;
        ensure(
            !roster.is_rotating() && segments.iter().all(|segment| segment.key_epoch == roster.sharing.epoch()),
            || "a healthy pool has segments under an earlier key".into(),
        )
    }
}
