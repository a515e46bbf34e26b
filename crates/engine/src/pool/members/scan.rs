//! What is at a given path: its labels and roots, read but not yet interpreted.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::backing::{
    Backing, Batch, Drive, Expected, Lane, Name, Overview, Place, Probe, ShardDir, Space, Stamp, TopListing, is_denied,
};
use crate::base::error::reason;
use crate::base::text::lower_first;
use crate::crypto::{Chain, KeyEpoch, Keyring, PoolId};
use crate::pool::context::shard_dir_of;
use crate::pool::records::{BackingId, Body, CommitId, Label, RootFile};

/// A backing as the user named it.
#[derive(Clone)]
pub struct Given {
    pub path: PathBuf,
    pub drive: Arc<Drive>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum ScanError {
    #[error("not there")]
    NotThere,
    #[error("not a directory")]
    NotADirectory,
    #[error("permission denied")]
    Denied,
    /// The drive has stalled, and the scan was not waited for.
    #[error("not answering")]
    Late,
    #[error("{0}")]
    Other(String),
}

pub type ScanResult = Result<Scan, ScanError>;

impl From<io::Error> for ScanError {
    fn from(error: io::Error) -> ScanError {
        match error.kind() {
            io::ErrorKind::NotFound => ScanError::NotThere,
            io::ErrorKind::NotADirectory => ScanError::NotADirectory,
            _ if is_denied(&error) => ScanError::Denied,
            _ => ScanError::Other(lower_first(reason(&error))),
        }
    }
}

/// Labels and roots are nearly always this short, and never longer than the second.
const READ_SIZES: [usize; 2] = [8 << 10, 1 << 20];

#[derive(Clone)]
pub struct Scan {
    pub place: Place,
    pub contents: TopListing,
    pub stamp: Stamp,
    pub space: Space,
    pub labels: [Option<Label>; 2],
    pub roots: [Option<RootFile>; 2],
    pub unknown_key: Option<UnknownKey>,
}

/// A key of this pool that is not on our keyring, and that a label or a root there is under.
#[derive(Clone, Copy, PartialEq)]
pub enum UnknownKey {
    /// It has replaced ours, so a commit has settled that we do not know.
    Later,
    /// It competes with ours.
    Rival,
}

impl UnknownKey {
    fn of(theirs: &Chain, ours: &Chain) -> Option<UnknownKey> {
        if theirs.competes_with(ours) {
            return Some(UnknownKey::Rival);
        }
        (theirs.pool == ours.pool && theirs.epoch() > ours.epoch()).then_some(UnknownKey::Later)
    }
}

#[derive(Default)]
pub struct Roots {
    pub files: [Option<RootFile>; 2],
    pub unknown_key: Option<UnknownKey>,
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
        // A root that we may not read is not damaged, and may be the newer one.
        [Err(error), _] | [_, Err(error)] if names == Name::ROOTS && is_denied(&error) => Err(error),
        slots => Ok(slots.map(|slot| slot.ok().flatten())),
    }
}

pub fn read_labels(backing: &dyn Backing, expected: Expected) -> io::Result<[Option<Label>; 2]> {
    read_slots(backing, expected, Name::LABELS, Label::parse)
}

pub fn read_roots(backing: &dyn Backing, expected: Expected, keys: &Keyring) -> io::Result<Roots> {
    let parse = |bytes: &[u8]| match RootFile::open(keys, bytes) {
        Some(file) => Some(Ok(file)),
        None => UnknownKey::of(&RootFile::chain_in(bytes)?, &keys.chain()).map(Err),
    };
    let slots = read_slots(backing, expected, Name::ROOTS, parse)?;
    let unknown_key = slots.iter().flatten().find_map(|slot| slot.as_ref().err().copied());
    Ok(Roots { files: slots.map(|slot| slot?.ok()), unknown_key })
}

impl Scan {
    /// Without the key there are no roots to be seen.
    fn take(backing: &dyn Backing, keys: Option<&Keyring>) -> io::Result<Scan> {
        let shard_dir = keys.map_or(ShardDir::default(), |keys| shard_dir_of(keys.pool()));
        // The stamp comes first, so that any change after it shows in the next one.
        let Probe { stamp, space } = backing.probe(shard_dir)?;
        let Overview { place, contents } = backing.look()?;
        let labels = read_labels(backing, stamp.as_expected(shard_dir))?;
        let roots =
            keys.map(|keys| read_roots(backing, stamp.as_expected(shard_dir), keys)).transpose()?.unwrap_or_default();
        let of_label = |label: &Label| UnknownKey::of(&label.chain, &keys?.chain());
        let unknown_key = roots.unknown_key.or(labels.iter().flatten().find_map(of_label));
        Ok(Scan { place, contents, stamp, space, labels, roots: roots.files, unknown_key })
    }

    pub fn bodies(&self, pool: PoolId) -> impl Iterator<Item = &Body> {
        self.labels
            .iter()
            .flatten()
            .filter(move |label| label.pool() == pool)
            .filter_map(|label| label.body.as_ref().ok())
    }

    pub fn root_files(&self) -> impl Iterator<Item = &RootFile> {
        self.roots.iter().flatten()
    }

    pub fn best_root(&self) -> Option<&RootFile> {
        self.roots.iter().flatten().max_by_key(|file| (file.root.commit, file.promised))
    }

    pub fn best_commit(&self) -> CommitId {
        self.best_root().map_or(CommitId::default(), |file| file.root.commit)
    }

    /// As its newest root says.
    pub fn has_unchecked_shards(&self) -> bool {
        self.root_files().any(|file| file.has_unchecked_shards && file.root.commit == self.best_commit())
    }

    /// Who its labels and roots say that it is, once for each.
    pub fn claims(&self, pool: PoolId) -> Vec<BackingId> {
        self.bodies(pool).map(|body| body.backing).chain(self.roots.iter().flatten().map(|file| file.holder)).collect()
    }

    /// Whether both its labels are from before `epoch`. Its roots may then be under a key that no longer counts.
    pub fn has_missed(&self, epoch: KeyEpoch) -> bool {
        self.labels.iter().all(|label| label.as_ref().is_some_and(|label| label.chain.epoch() < epoch))
    }

    pub fn is_labelled_as(&self, pool: PoolId, backing: BackingId) -> bool {
        self.bodies(pool).filter(|body| body.backing == backing).count() == 2
    }
}

/// Scans all of `given` at once. Stalled drives are waited for until `enough` have answered.
pub fn scan_all(given: &[Given], keys: Option<&Arc<Keyring>>, enough: usize) -> Vec<ScanResult> {
    let mut batch = Batch::default();
    for (i, Given { drive, .. }) in given.iter().enumerate() {
        let keys = keys.cloned();
        // A failure is an answer too.
        batch.submit(i, drive, Lane::Ordered, move |backing| Ok(Scan::take(backing, keys.as_deref())));
    }
    let mut results = batch.finish(|answered| answered.len() >= enough);
    results.sort_by_key(|(i, _)| *i);
    results.into_iter().map(|(_, answer)| Ok(answer.map_err(|_| ScanError::Late)??)).collect()
}

impl Given {
    pub fn scan(&self, keys: &Arc<Keyring>) -> ScanResult {
        scan_all(std::slice::from_ref(self), Some(keys), 1).remove(0)
    }
}
