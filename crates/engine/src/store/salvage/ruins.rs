//! A pool that is opened for salvage: the commits that can be read, and the log.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::sync::Arc;

use lru::LruCache;
use rangemap::RangeSet;

use super::catalog;
use super::catalog::{Catalog, Progress};
use crate::backing::{Folder, SegmentId};
use crate::base::error::{Error, Result};
use crate::crypto::{Digest, Entropy};
use crate::meta::Changes;
use crate::pool::{CommitId, Descriptor, Found, Head, Pool, Purpose, Remains, Replay, Settings};
use crate::store::facade::Store;
use crate::store::read::{Caches, CommitView};
use crate::store::records::{Checkpoint, Entry, Moment, Owner, PAGES, journal};

const CACHE: usize = 64 << 20;
const DESCRIPTORS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const DAMAGED_SEGMENTS: NonZeroUsize = NonZeroUsize::new(3).unwrap();

/// Addresses that a tree refers to, and whose bytes were not found.
#[derive(Default)]
pub struct Missed {
    /// Some segment claims these, which is not known to be right.
    pub claimed: RangeSet<u64>,
    /// The salvaged pool still refers to these, so no other bytes may get them.
    pub taken: RangeSet<u64>,
    /// The segment that holds these is known, and is damaged there.
    pub unreadable: RangeSet<u64>,
}

pub struct Ruins<'a> {
    pub(super) pool: Arc<Pool>,
    pub(super) caches: Arc<Caches>,
    /// The newest that can be read, and then its ancestors.
    pub(super) commits: Vec<CommitView>,
    /// Their files, or else those of one snapshot.
    pub(super) trees: Vec<Moment>,
    /// The first of them is the one that the root names, and its log is all there.
    pub(super) is_newest: bool,
    has_a_root: bool,
    /// Where later commits have moved its data.
    pub(super) moved_to: Vec<SegmentId>,
    /// What the log changes in its files tree.
    pub(super) logged: Changes,
    /// By address.
    pub(super) logged_data: BTreeMap<u64, (Vec<u8>, Owner)>,
    /// The same, of records that do not follow the first commit, or follow one that is lost.
    pub(super) stray_data: BTreeMap<u64, (Vec<u8>, Owner)>,
    /// A page was read that a mount would not find.
    pub(super) has_taken_a_detour: Cell<bool>,
    pub(super) progress: Progress<'a>,
    /// By address too: a page with the same bytes may lie whole at another.
    pub(super) lost_pages: RefCell<HashSet<(u64, Digest)>>,
    pub(super) missed: RefCell<Missed>,
    pub(super) damaged: RefCell<LruCache<SegmentId, Rc<Remains>>>,
    descriptors: RefCell<LruCache<SegmentId, Option<Descriptor>>>,
    ids: OnceCell<Vec<SegmentId>>,
    catalog: OnceCell<Catalog>,
}

/// The pool, and what was found on the way.
struct Opened {
    pool: Arc<Pool>,
    ids: OnceCell<Vec<SegmentId>>,
    checkpoint: Option<Checkpoint>,
    moved_to: Vec<Descriptor>,
    /// The log follows `checkpoint`.
    has_its_log: bool,
}

fn open_by_the_root(pool: Arc<Pool>, progress: Progress) -> Opened {
    let heads =
        pool.commits.head().into_iter().chain(pool.commits.earlier().into_iter().rev().map(|earlier| earlier.head));
    let open = |(age, Head { copies, moved_to }): (usize, Head)| {
        Some((Checkpoint::read(&pool, copies).ok()?, moved_to, age == 0))
    };
    let (ids, found) = (OnceCell::new(), heads.enumerate().find_map(open));
    let found = if pool.commits.head().is_none() { Some((Checkpoint::blank(), Vec::new(), true)) } else { found };
    let is_sure = found.is_some() && pool.members.has_seen_the_newest_root();
    let search = || catalog::newest_checkpoint(&pool, ids.get_or_init(|| catalog::list_segments(&pool, progress)));
    let is_newer =
        |other: &Checkpoint| found.as_ref().is_none_or(|(checkpoint, ..)| other.order() > checkpoint.order());
    match ((!is_sure).then(search).flatten().filter(is_newer), found) {
        (None, Some((checkpoint, moved_to, has_its_log))) => {
            Opened { pool, ids, checkpoint: Some(checkpoint), moved_to, has_its_log }
        }
        (checkpoint, _) => Opened { pool, ids, checkpoint, moved_to: Vec::new(), has_its_log: false },
    }
}

fn open_without_a_root(found: &Found, settings: Settings, entropy: Arc<Entropy>, progress: Progress) -> Result<Opened> {
    let pool = found.open_without_a_root(
        Settings { read_only: true, ..settings },
        entropy.clone(),
        None,
        CommitId::default(),
    )?;
    let ids = catalog::list_segments(&pool, progress);
    let checkpoint = catalog::newest_checkpoint(&pool, &ids);
    let head = checkpoint.as_ref().and_then(|checkpoint| checkpoint.segments.last()).map(|head| &head.copies.first);
    // That shows which logs there are.
    pool.list(Folder::FIRST);

    let term = checkpoint.as_ref().map(|checkpoint| checkpoint.term).unwrap_or_default();
    let logged = pool.commits.logged_commits().pop_last().filter(|(commit, _)| commit.term >= term);
    let has_its_log = logged.zip(head).is_some_and(|((_, followed), head)| followed == head.id);
    let last = || ids.iter().rev().take(64).find_map(|&id| pool.segments.describe(id));
    let params = head.cloned().or_else(last).map(|descriptor| descriptor.params);
    let pool = found.open_without_a_root(
        settings,
        entropy,
        params,
        logged.map_or(CommitId { term, generation: 0 }, |(commit, _)| commit),
    )?;
    Ok(Opened { pool, ids: ids.into(), checkpoint, moved_to: Vec::new(), has_its_log })
}

impl<'a> Ruins<'a> {
    pub fn open(
        found: &Found,
        settings: Settings,
        passphrase: Option<&[u8]>,
        entropy: Arc<Entropy>,
        progress: Progress<'a>,
    ) -> Result<Ruins<'a>> {
        let has_a_root = found.has_a_root();
        let opened = match has_a_root {
            true => open_by_the_root(found.open(settings, passphrase, entropy, Ok)?, progress),
            false => open_without_a_root(found, settings, entropy, progress)?,
        };
        let replay = opened.pool.commits.what_the_log_holds();
        Ok(Ruins::of(opened, replay, has_a_root, progress))
    }

    /// The pool as it was before a salvage in place that has not been accepted. It is only for reading.
    pub fn before_the_salvage(
        found: &Found,
        settings: Settings,
        passphrase: Option<&[u8]>,
        entropy: Arc<Entropy>,
        progress: Progress<'a>,
    ) -> Result<Ruins<'a>> {
        let pool =
            found.open(Settings { read_only: true, reads_outsiders: true, ..settings }, passphrase, entropy, Ok)?;
        let Some(below) = pool.members.kept_below() else {
            return Err(Error::Failed(
                "no salvage of this pool waits to be accepted, so there is nothing to go back to\n\
                 Leave out --again. Nothing was changed."
                    .into(),
            ));
        };
        // A backing that the salvage has not seen may hold later numbers, and has nothing from after it.
        let unseen = pool.members.outsiders();
        let ids = catalog::list_segments_that(&pool, progress, |member, id| id < below || unseen.contains(member));
        let checkpoint = catalog::newest_checkpoint(&pool, &ids);
        let head =
            checkpoint.as_ref().and_then(|checkpoint| checkpoint.segments.last()).map(|head| head.copies.first.id);
        // That shows which logs there are.
        pool.list(Folder::FIRST);
        let logged = pool
            .commits
            .logged_commits()
            .into_iter()
            .rfind(|&(_, followed)| followed < below || Some(followed) == head);
        let replay = logged.map(|(commit, _)| pool.commits.what_the_log_held(commit)).unwrap_or_default();
        let has_its_log = logged.is_some_and(|(_, followed)| Some(followed) == head);
        Ok(Ruins::of(
            Opened { pool, ids: ids.into(), checkpoint, moved_to: Vec::new(), has_its_log },
            replay,
            false,
            progress,
        ))
    }

    fn of(
        Opened { pool, ids, checkpoint, moved_to, has_its_log }: Opened,
        replay: Replay,
        has_a_root: bool,
        progress: Progress<'a>,
    ) -> Ruins<'a> {
        let earlier = checkpoint.iter().flat_map(|checkpoint| checkpoint.earlier.commits()).rev();
        let earlier: Vec<Checkpoint> =
            earlier.filter_map(|earlier| Checkpoint::read(&pool, earlier.head.copies).ok()).collect();
        let caches = Caches::new(&pool, CACHE);
        let view = |checkpoint: Checkpoint| CommitView::new(pool.clone(), caches.clone(), checkpoint);
        let commits: Vec<CommitView> = checkpoint.into_iter().chain(earlier).map(view).collect();

        let mut logged = Changes::default();
        let (mut logged_data, mut stray_data) = (BTreeMap::new(), BTreeMap::new());
        let mut is_newest = has_a_root && pool.members.has_seen_the_newest_root() && has_its_log && replay.is_complete;
        for (number, record) in replay.payloads.iter().chain(&replay.strays).enumerate() {
            let counts = has_its_log && number < replay.payloads.len();
            for entry in journal::entries(record) {
                match entry {
                    Ok(Entry::Set(key, value)) if counts => logged.overrule(key.into(), value.map(Into::into)),
                    Ok(Entry::Data(start, bytes, owner)) if !bytes.is_empty() && start < PAGES / 4 => {
                        if counts { &mut logged_data } else { &mut stray_data }.insert(start, (bytes, owner));
                    }
                    entry => is_newest &= entry.is_ok(),
                }
            }
        }
        Ruins {
            has_a_root,
            pool,
            caches,
            trees: commits.iter().map(|view| view.checkpoint().moment()).collect(),
            commits,
            is_newest,
            moved_to: moved_to.iter().map(|descriptor| descriptor.id).collect(),
            logged,
            logged_data,
            stray_data,
            has_taken_a_detour: false.into(),
            progress,
            lost_pages: RefCell::default(),
            missed: RefCell::default(),
            damaged: RefCell::new(LruCache::new(DAMAGED_SEGMENTS)),
            descriptors: RefCell::new(LruCache::new(DESCRIPTORS)),
            ids,
            catalog: OnceCell::new(),
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Whether the first commit, with its log, is known to be the pool's last state.
    pub fn is_newest(&self) -> bool {
        self.is_newest
    }

    /// The newest commit that can be read.
    pub fn first_commit(&self) -> Option<&CommitView> {
        self.commits.first()
    }

    /// About how many bytes of files there are.
    pub fn size(&self) -> u64 {
        self.commits.first().map_or(0, CommitView::live_bytes)
    }

    pub fn show_progress(&self, stage: &'static str, done: u64, total: u64) {
        (self.progress)(stage, done, total.max(done));
    }

    /// Whether a mount finds all of the ledger, which this reads, and each page that has been read so far.
    pub fn needs_no_detour(&self) -> bool {
        let is_whole = |view: &CommitView| {
            !view.has_lost_metadata() && view.ledger().scan(&[], &[u8::MAX], |_, _| Ok(true)).is_ok()
        };
        !self.has_taken_a_detour.get() && self.commits.first().is_some_and(is_whole)
    }

    /// The first call reads the end of every segment.
    pub(super) fn catalog(&self) -> &Catalog {
        self.catalog.get_or_init(|| {
            let ids = self.ids.get_or_init(|| catalog::list_segments(&self.pool, self.progress));
            Catalog::read(&self.pool, ids, self.progress)
        })
    }

    /// As the headers of its shards have it. It holds addresses, so it is none of those that the maintenance key can write.
    pub(super) fn describe(&self, id: SegmentId) -> Option<Descriptor> {
        let holds_addresses = |found: &Descriptor| matches!(found.purpose, Purpose::Data | Purpose::Pages);
        self.descriptors
            .borrow_mut()
            .get_or_insert(id, || self.pool.segments.describe(id).filter(holds_addresses))
            .clone()
    }

    /// The highest that any summary or record of the log names.
    pub fn last_ino(&self) -> u64 {
        self.logged_data
            .values()
            .chain(self.stray_data.values())
            .map(|(_, owner)| owner.ino)
            .fold(self.catalog().last_ino, u64::max)
    }

    /// An empty store, whose addresses and ids lie beyond all that is here.
    pub fn new_store(&self) -> Store {
        let (catalog, blank) = (self.catalog(), Checkpoint::blank());
        self.pool.segments.skip_counters_to(catalog.free_counter(self.has_a_root));
        let Checkpoint { data_end, pages_end, openings, snapshots, .. } =
            self.commits.first().map_or(&blank, |view| view.checkpoint());
        let logged = self.logged_data.iter().map(|(start, (bytes, _))| start + bytes.len() as u64);
        let data_end =
            catalog.data_claims().iter().map(|claim| claim.span.end()).chain(logged).fold(*data_end, u64::max);
        let checkpoint = Checkpoint {
            data_end,
            pages_end: *pages_end,
            openings: openings.clone(),
            snapshots: snapshots.emptied(),
            ..Checkpoint::blank()
        };
        let store = Store::detached(self.pool.clone(), checkpoint, CACHE);
        let notes = self.commits.iter().find_map(|view| view.notes().ok()).unwrap_or_default();
        store.history.add(notes.into_iter().filter_map(|(_, note)| note));
        store
    }
}
