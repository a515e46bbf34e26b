//! An owner who gives commands while programs and other commands run.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use regenfs_engine::base::clock;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::fs;
use regenfs_engine::service::{Reply, Request, SnapshotRequest};
use regenfs_engine::store::Naming;

use crate::client::{Client, Scene, Window, check_window, is_busy_with_snapshots};
use crate::run::{Outcome, WHOLE_FILE, ensure};
use crate::snapshots::PAGES;
use crate::{model, rig, scheduler};

const MOST_SNAPSHOTS: usize = 3;

/// A snapshot that an owner has tried to take.
pub struct Taken {
    pub window: Window,
    pub is_sure: bool,
}

/// What the owners have done to the snapshots.
#[derive(Default)]
pub struct Owners {
    pub taken: RefCell<BTreeMap<String, Taken>>,
    /// Those that they have tried to delete, and whether that is sure to have happened.
    pub deleted: RefCell<BTreeMap<String, bool>>,
}

/// A refusal is as good an outcome as any. But nothing is lost here, and the books are right.
pub fn command(scene: &Scene, request: &Request) -> Outcome {
    let disk_at = |path: &std::path::Path| scene.run.disks.iter().find(|disk| *path == *disk.path()).map(rig::given);
    let outcome = scene.run.service.execute(request, |path| Ok(disk_at(path).expect("it is a disk")), &mut |_| Ok(()));
    scene.run.note(format_args!("  a command has ended: {:?}", outcome.as_ref().err()));
    match outcome {
        Ok(Reply::Check(report)) => ensure(report.ok, || format!("`check` fails: {:#?}", report.problems)),
        Ok(Reply::Scrub(report)) => {
            ensure(!report.audit_failed && (!report.data_lost || scene.is_ending.get()), || {
                format!("a scrub reports {report:?}")
            })
        }
        Ok(Reply::Status(status)) => {
            ensure(!status.audit_failed && (!status.data_lost || scene.is_ending.get()), || {
                format!("a command reports {status:#?}")
            })
        }
        Err(error @ Error::WrongBooks(_)) => Err(format!("a command failed: {error:?}")),
        _ => Ok(()),
    }
}

/// Sets the clock by up to a year, either way.
pub fn jump_the_clock(rng: &mut StdRng) {
    let (now, jump) = (clock::time_of_day(), Duration::from_secs(1 << rng.random_range(0..26)));
    scheduler::set_time_of_day(if rng.random() { now + jump } else { now - jump });
}

impl Owners {
    pub fn act(&self, scene: &Scene, rng: &mut StdRng) -> Outcome {
        let choice = rng.random_range(0..if scene.run.snapshots.are_in_use { 14 } else { 6 });
        scene.run.note(format_args!("  owner {choice}"));
        match choice {
            0 => command(scene, &Request::ScrubWith { by_proof: rng.random(), liars: rng.random_range(0..2) }),
            1 => command(scene, &Request::Check),
            2 => command(scene, &Request::Repair),
            3 => command(
                scene,
                [Request::Status, Request::History, Request::StopScrub].choose(rng).expect("there are three"),
            ),
            4 => scene.save("a flush", || scene.run.service.flush()).map(|_| ()),
            5 => {
                jump_the_clock(rng);
                Ok(())
            }
            6..9 => self.take_a_snapshot(scene),
            9..11 => self.delete_a_snapshot(scene, rng),
            11 => command(scene, &Request::Snapshot(SnapshotRequest::List)),
            _ => self.read_a_snapshot(scene, rng),
        }
    }

    /// For a client whose owner now and then goes back to a snapshot of its home.
    pub fn act_or_restore(&self, client: &Client, scene: &Scene, rng: &mut StdRng) -> Outcome {
        match rng.random_range(0..12) {
            0 => self.take_a_snapshot(scene),
            1..3 => match self.pick(scene, rng)? {
                Some(snapshot) => {
                    client.restore(scene, &snapshot, || self.deleted.borrow().contains_key(&snapshot.name))
                }
                None => Ok(()),
            },
            _ => client.act(scene, rng),
        }
    }

    fn take_a_snapshot(&self, scene: &Scene) -> Outcome {
        let (fs, number, from) = (scene.run.service.fs(), self.taken.borrow().len(), scene.now());
        if number >= MOST_SNAPSHOTS {
            return Ok(());
        }
        let name = format!("s{}-{number}", scene.run.crowds);
        self.taken.borrow_mut().insert(name.clone(), Taken { window: Window::new(), is_sure: false });
        scene.grow(fs.store().transactions.used_bytes() + PAGES);
        let is_sure = scene.save("a snapshot", || fs.take_snapshot(Naming::As(&name)))?.is_some();
        self.taken.borrow_mut().insert(name, Taken { window: scene.since(&from), is_sure });
        Ok(())
    }

    /// Of those that nobody has begun to delete.
    fn pick(&self, scene: &Scene, rng: &mut StdRng) -> Outcome<Option<regenfs_engine::store::Snapshot>> {
        let all =
            scene.explain("listing snapshots", scene.run.service.fs().store().snapshots.list())?.unwrap_or_default();
        let is_kept = |name: &String| !self.deleted.borrow().contains_key(name);
        Ok(all.iter().filter(|snapshot| !snapshot.is_scheduled && is_kept(&snapshot.name)).choose(rng).cloned())
    }

    fn delete_a_snapshot(&self, scene: &Scene, rng: &mut StdRng) -> Outcome {
        // The model goes by names, and after a jump of the clock a restore could give such a name out again.
        let picked = self
            .pick(scene, rng)?
            .filter(|snapshot| !snapshot.name.starts_with(fs::BEFORE_RESTORE) && !snapshot.is_held);
        let Some(snapshot) = picked else { return Ok(()) };
        self.deleted.borrow_mut().insert(snapshot.name.clone(), false);
        let deleted: Result<()> = scene.run.service.fs().delete_snapshots(vec![snapshot.id]);
        self.deleted.borrow_mut().insert(snapshot.name, deleted.is_ok());
        match deleted {
            Err(error) if is_busy_with_snapshots(&error) => Ok(()),
            deleted => scene.explain("deleting a snapshot", deleted).map(|_| ()),
        }
    }

    /// If it is deleted meanwhile, reading may fail. It may never give wrong bytes.
    fn read_a_snapshot(&self, scene: &Scene, rng: &mut StdRng) -> Outcome {
        let Some(snapshot) = self.pick(scene, rng)? else { return Ok(()) };
        let (name, found) =
            (&snapshot.name, model::readable_below(scene.run.service.fs(), fs::top_of(&snapshot), WHOLE_FILE));
        let (is_whole, may_be_gone) = (found.errors.is_empty(), self.deleted.borrow().contains_key(name));
        for error in found.errors.into_iter().filter(|_| !may_be_gone) {
            scene.explain::<()>("reading a snapshot", Err(error))?;
        }
        if let Some(expected) = scene.run.snapshots.expected.get(name).map(|expected| expected.model.listing()) {
            let is_right = found.listing.iter().all(|(path, node)| expected.get(path) == Some(node));
            let is_complete = found.listing.len() == expected.len() || !is_whole || may_be_gone;
            return ensure(is_right && is_complete, || format!("{name} differs from the model"));
        }
        let taken = self.taken.borrow();
        let taken = taken.get(name).filter(|_| is_whole && !may_be_gone);
        taken.map_or(Ok(()), |taken| check_window(name, &found.listing, &scene.homes(), &taken.window))
    }
}
