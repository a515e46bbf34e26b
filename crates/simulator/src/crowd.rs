//! A while in which all of the pool's threads run, as on a mount, beside several clients and owners. The seed picks the
//! order. It ends with an unmount or a power cut, and then nothing that was acknowledged may be missing.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use regenfs_engine::base::clock;
use regenfs_engine::fs;
use regenfs_engine::service::{KeyAction, KeyRequest, Request, SnapshotRequest};

use crate::client::{Client, Moment, Scene, Window, check_window};
use crate::expected::{Expected, Former};
use crate::faults::Outage;
use crate::model::{self, Model};
use crate::owner::{Owners, Taken, command};
use crate::run::{Outcome, Run, WHOLE_FILE, ensure};
use crate::{rig, scheduler};

const CLIENT_STEPS: usize = 25;
const OWNER_STEPS: usize = 5;

/// All that changes what the run may expect is decided beforehand.
struct Script {
    homes: Vec<String>,
    /// What a third owner asks for.
    changes: Vec<Request>,
    /// Each with its disk.
    outages: Vec<(usize, Outage)>,
    /// So long after the start, the power begins to fail.
    power_fails: Option<Duration>,
}

/// What the pool may show afterwards.
struct Aftermath {
    files: Window,
    /// All states that the clients have been in, for the snapshots that the pool takes by itself.
    all: Window,
    owners: Owners,
    growth: u64,
}

/// Mostly none, and now and then long enough for a commit or an idle pool.
fn pause(rng: &mut StdRng) {
    if rng.random_bool(0.4) {
        clock::sleep(Duration::from_micros(1 << rng.random_range(5..22)));
    }
}

impl Run {
    pub fn crowd(&mut self) -> Outcome {
        if self.fragile {
            return self.repair();
        }
        self.close_files();
        self.crowds += 1;
        let (script, seed) = (self.write_a_script(), self.rng.random());

        self.fragile = true;
        let aftermath = self.play(&script, seed)?;
        self.snapshots.most_kept += aftermath.growth;
        self.cut_the_power()?;

        self.reopen()?;
        self.check_files(&script, &aftermath)?;
        // The disks that were away may know of a later commit.
        self.reconnect();
        self.disks.iter().for_each(|disk| disk.mechanics.lock().hung_until = None);
        self.reopen()?;
        self.check_files(&script, &aftermath)?;
        self.adopt_snapshots(&script, aftermath)?;
        self.model = Model::of(self.service.fs(), WHOLE_FILE).map_err(|error| format!("reading failed: {error}"))?;
        self.possible = vec![self.model.clone()];
        self.verify()?;
        self.heal()
    }

    fn write_a_script(&mut self) -> Script {
        let others = (1..self.rng.random_range(2..5)).map(|client| format!("/home{}-{client}", self.crowds));
        let mut script = Script {
            homes: [String::new()].into_iter().chain(others).collect(),
            changes: Vec::new(),
            outages: Vec::new(),
            power_fails: self.rng.random_bool(0.5).then(|| Duration::from_millis(self.rng.random_range(0..8000))),
        };
        if self.impaired.is_empty() && self.rng.random() {
            script.changes.extend(self.plan_a_change());
        } else if self.settings.liars == 0 {
            script.outages.extend((0..self.rng.random_range(0..4)).filter_map(|_| self.plan_an_outage()));
        }
        if self.keys.are_in_use && self.rng.random() {
            let passphrase = Some(rig::PASSPHRASE.to_vec().into());
            script
                .changes
                .extend([Request::Keys(KeyRequest { passphrase, action: KeyAction::Rotate }), Request::AwaitRotation]);
        }
        // On small disks, the model could not say how much room these snapshots take.
        if self.snapshots.are_in_use && self.has_large_disks() && self.rng.random_bool(0.3) {
            let rules = if self.rng.random() { "hourly=2,daily=1" } else { "frequent=2,yearly=1" };
            let schedule = rules.parse().expect("it is a schedule");
            script.changes.insert(0, Request::Snapshot(SnapshotRequest::SetSchedule(Some(schedule))));
        }
        script
    }

    fn play(&self, script: &Script, seed: u64) -> Outcome<Aftermath> {
        let client = |home: &String| {
            Client::new(
                home.clone(),
                if home.is_empty() {
                    self.possible.iter().chain([&self.model]).cloned().collect()
                } else {
                    vec![Model::within(home.clone())]
                },
            )
        };
        let clients = script.homes.iter().map(client).collect();
        let scene = &Scene { run: self, clients, growth: Cell::new(0), is_ending: Cell::new(false) };
        let (start, owners): (Moment, _) = (scene.last_durable(), Owners::default());
        let (mut seeds, failure) = (StdRng::seed_from_u64(seed), &RefCell::new(None));

        type Act<'a> = Box<dyn Fn(usize, &mut StdRng) -> Outcome + 'a>;
        let mut parts: Vec<(usize, Act)> = Vec::new();
        // On small disks, the model could not say how much room the snapshots before a restore take.
        let restorer = (self.snapshots.are_in_use && self.has_large_disks()).then_some(1);
        for (number, client) in scene.clients.iter().enumerate() {
            let act: Act = match restorer == Some(number) {
                true => Box::new(|_, rng| owners.act_or_restore(client, scene, rng)),
                false => Box::new(|_, rng| client.act(scene, rng)),
            };
            parts.push((CLIENT_STEPS, act));
        }
        parts.extend([(); 2].map(|()| (OWNER_STEPS, Box::new(|_, rng: &mut StdRng| owners.act(scene, rng)) as Act)));
        parts.push((script.changes.len(), Box::new(|step, _| command(scene, &script.changes[step]))));
        let strike = |step: usize, rng: &mut StdRng| {
            let (disk, outage) = script.outages[step];
            clock::sleep(Duration::from_millis(rng.random_range(0..3000)));
            outage.strike(&self.disks[disk], rng);
            Ok(())
        };
        parts.push((script.outages.len(), Box::new(strike)));
        let cut = |_, rng: &mut StdRng| {
            clock::sleep(script.power_fails.unwrap_or_default());
            scene.is_ending.set(true);
            self.fail_the_power(rng);
            self.service.stop();
            Ok(())
        };
        parts.push((script.power_fails.iter().count(), Box::new(cut)));

        scheduler::interleave(seeds.random());
        self.service.start();
        let jobs = parts.into_iter().map(|(steps, act)| {
            let mut rng = StdRng::seed_from_u64(seeds.random());
            Box::new(move || {
                for step in (0..steps).take_while(|_| !scene.is_ending.get() && failure.borrow().is_none()) {
                    pause(&mut rng);
                    if let Err(problem) = act(step, &mut rng) {
                        failure.borrow_mut().get_or_insert(problem);
                    }
                }
            }) as Box<dyn FnOnce()>
        });
        scheduler::all_of(jobs.collect());
        self.service.stop();
        if !scene.is_ending.get() {
            scene.save("the last flush", || self.service.flush())?;
        }
        scheduler::stop_interleaving();
        failure.take().map_or(Ok(()), |problem| Err(format!("in a crowd, {problem}")))?;
        self.check_the_books_are_trusted()?;
        Ok(Aftermath {
            files: scene.since(&scene.last_durable()),
            all: scene.since(&start),
            owners,
            growth: scene.growth.get(),
        })
    }

    /// Each disk loses power within its next few steps, or else after a moment.
    fn fail_the_power(&self, rng: &mut StdRng) {
        let steps = rng.random_range(1..14);
        self.disks.iter().for_each(|disk| disk.state.lock().fuse = Some(steps + rng.random_range(0..3)));
        clock::sleep(Duration::from_millis(1 << rng.random_range(0..11)));
        scheduler::cut_the_power();
    }

    fn check_files(&self, script: &Script, aftermath: &Aftermath) -> Outcome {
        self.audit()?;
        let found = model::readable(self.service.fs(), WHOLE_FILE);
        ensure(found.errors.is_empty(), || format!("reading after a crowd failed: {:?}", found.errors))?;
        check_window("after a crowd, the filesystem", &found.listing, &script.homes, &aftermath.files)
    }

    /// Checks the snapshots that are new. From now on they have to stay as they are.
    fn adopt_snapshots(&mut self, script: &Script, aftermath: Aftermath) -> Outcome {
        let (mut taken, deleted) = (aftermath.owners.taken.into_inner(), aftermath.owners.deleted.into_inner());
        let mut new = self.list_snapshots()?.unwrap_or_default();
        new.retain(|snapshot| !self.snapshots.expected.contains_key(&snapshot.name));
        for snapshot in new {
            let is_automatic = snapshot.is_scheduled || snapshot.name.starts_with(fs::BEFORE_RESTORE);
            let automatic = || is_automatic.then(|| Taken { window: aftermath.all.clone(), is_sure: false });
            let Taken { window, is_sure } =
                taken.remove(&snapshot.name).or_else(automatic).ok_or("nobody took a snapshot that is there")?;
            let model = Model::below(self.service.fs(), fs::top_of(&snapshot), WHOLE_FILE)
                .map_err(|error| error.to_string())?;
            check_window(&snapshot.name, &model.listing(), &script.homes, &window)?;
            if snapshot.is_scheduled {
                self.snapshots.former.insert(snapshot.name, Former { model: Some(model), gone_by: None });
            } else {
                self.snapshots.expected.insert(snapshot.name, Expected { model, is_sure });
            }
        }
        for name in deleted.keys().filter(|name| !self.snapshots.expected.contains_key(*name)) {
            self.snapshots.former.entry(name.clone()).or_insert(Former { model: None, gone_by: None });
        }
        let gone = taken.iter().find(|(name, taken)| taken.is_sure && !deleted.contains_key(*name));
        ensure(gone.is_none(), || format!("the snapshot {:?} is gone", gone.map(|(name, _)| name)))?;
        self.snapshots.expected.retain(|name, expected| {
            expected.is_sure &= !deleted.contains_key(name);
            deleted.get(name) != Some(&true)
        });
        self.end_the_schedule()
    }
}
