//! What is at a given path: its labels and roots, read but not yet interpreted.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::label::{Body, Label};
use super::root::{CommitId, RootFile};
use super::roster::{BackingId, MemberId};
use super::{Given, shard_dir_of};
use crate::backing::{Backing, Contents, Expected, Name, Place, ShardDir, Space, Stamp};
use crate::crypto::{MasterKey, PoolId};

/// Labels and roots are nearly always this short, and never longer than the second.
const READ_SIZES: [usize; 2] = [8 << 10, 1 << 20];

#[derive(Clone)]
pub struct Sighting {
    pub place: Place,
    pub contents: Contents,
    pub stamp: Stamp,
    pub space: Space,
    pub labels: [Option<Label>; 2],
    pub roots: [Option<RootFile>; 2],
}

/// The start of a file, zero-padded, as soon as `parse` accepts it. `None` if it is absent or damaged.
fn read_record<T>(
    backing: &dyn Backing,
    expected: Expected,
    name: Name,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Option<T>> {
    for size in READ_SIZES {
        let mut bytes = vec![0; size];
        let count = match backing.read(expected, name, std::slice::from_ref(&(0..size as u64)), &mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => break,
            read => read?,
        };
        let parsed = parse(&bytes[..count.min(size)]);
        if parsed.is_some() || count < size {
            return Ok(parsed);
        }
    }
    Ok(None)
}

/// One unreadable slot is damage. Two are an error, since they say nothing of whose backing this is.
fn read_slots<T>(
    backing: &dyn Backing,
    expected: Expected,
    names: [Name; 2],
    parse: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<[Option<T>; 2]> {
    match names.map(|name| read_record(backing, expected, name, &parse)) {
        [Err(error), Err(_) | Ok(None)] | [Ok(None), Err(error)] => Err(error),
        slots => Ok(slots.map(|slot| slot.ok().flatten())),
    }
}

pub fn read_roots(backing: &dyn Backing, expected: Expected, key: &MasterKey) -> io::Result<[Option<RootFile>; 2]> {
    read_slots(backing, expected, Name::ROOTS, |bytes| RootFile::open(key, bytes))
}

impl Sighting {
    /// Without the key there are no roots to be seen.
    pub fn take(backing: &dyn Backing, pool: Option<(PoolId, &MasterKey)>) -> io::Result<Sighting> {
        let shard_dir = pool.map_or(ShardDir::default(), |(id, _)| shard_dir_of(id));
        // The stamp comes first, so that any change after it shows in the next one.
        let crate::backing::Probe { stamp, space } = backing.probe(shard_dir)?;
        let crate::backing::Overview { place, contents } = backing.look()?;
        let labels = read_slots(backing, stamp.as_expected(shard_dir), Name::LABELS, Label::parse)?;
        let roots = pool
            .map(|(_, key)| read_roots(backing, stamp.as_expected(shard_dir), key))
            .transpose()?
            .unwrap_or_default();
        Ok(Sighting { place, contents, stamp, space, labels, roots })
    }

    pub fn bodies(&self, pool: PoolId) -> impl Iterator<Item = &Body> {
        self.labels
            .iter()
            .flatten()
            .filter(move |label| label.pool == pool)
            .filter_map(|label| label.body.as_ref().ok())
    }

    pub fn best_root(&self) -> Option<&RootFile> {
        self.roots.iter().flatten().max_by_key(|file| (file.root.commit, file.promised))
    }

    pub fn best_commit(&self) -> CommitId {
        self.best_root().map_or(CommitId::default(), |file| file.root.commit)
    }

    /// Who its labels and roots say that it is, once for each.
    pub fn claims(&self, pool: PoolId) -> Vec<BackingId> {
        self.bodies(pool).map(|body| body.backing).chain(self.roots.iter().flatten().map(|file| file.holder)).collect()
    }

    pub fn is_labelled_as(&self, pool: PoolId, backing: BackingId) -> bool {
        self.bodies(pool).filter(|body| body.backing == backing).count() == 2
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Member(MemberId),
    /// It has no identity, but lies where this absent member belongs.
    Vacant(MemberId),
    /// Left untouched, for this reason.
    Apart(&'static str),
}

/// After this many calm rounds, nobody is in the middle of deleting or copying a site.
pub const STEADY: u8 = 2;

/// With what had been spent on the site when it was asked.
pub type Probe = (io::Result<(Stamp, Space)>, u128);

/// A given path, and what was last seen there.
pub struct Site {
    pub given: Given,
    pub sighting: Result<Sighting, String>,
    /// Rounds in a row that have seen the same.
    pub calm: u8,
    /// The sighting's damage has been counted.
    pub judged: bool,
    pub standing: Standing,
    /// Where a probe leaves its answer, however late.
    pub probe: Arc<Mutex<Option<Probe>>>,
    pub probed: Instant,
    /// The drive's count of writes when the shards' stamp was taken.
    pub writes: Option<u64>,
    /// All the bytes that we have put on its device.
    pub spent: u128,
}

impl Site {
    pub fn new(given: Given, sighting: Result<Sighting, String>) -> Site {
        let standing = Standing::Apart("not looked at");
        Site {
            given,
            sighting,
            calm: STEADY,
            judged: false,
            standing,
            probe: Arc::default(),
            probed: Instant::now(),
            writes: None,
            spent: 0,
        }
    }

    /// Takes what has been spent since `earlier` off the free space, which was measured then.
    pub fn charge_since(&mut self, earlier: u128) {
        if let Ok(seen) = &mut self.sighting {
            seen.space.free = u128::from(seen.space.free).saturating_sub(self.spent - earlier) as u64;
        }
    }

    /// Whether this is the path that a member was recorded at.
    pub fn is_at(&self, place: &Place) -> bool {
        self.given.path == place.path() || self.sighting.as_ref().is_ok_and(|seen| seen.place.path == place.path)
    }
}
