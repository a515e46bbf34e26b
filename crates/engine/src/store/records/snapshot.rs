//! What the ledger and the checkpoint say of snapshots: files trees of earlier commits that stay.
//!
//! A snapshot counts no references, so taking one touches nothing. Addresses only grow, and so tell when their bytes
//! were born. A range that loses its last reference is *held* if it is older than the newest snapshot, and the ledger
//! notes which one that was. It is freed once every snapshot between its birth and its death is gone.

use std::time::{Duration, UNIX_EPOCH};

use borsh::{BorshDeserialize, BorshSerialize};

use super::schedule::Schedule;
use super::span::PAGES;
use crate::base::error::Result;
use crate::base::names::is_printable;
use crate::base::wire;
use crate::crypto::Keyring;
use crate::meta::Pointer;
use crate::pool::Pool;

pub const MAX_SNAPSHOTS: usize = 2048;
const MAX_NAME: usize = 255;

/// Counts from 1, and is never given out again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct SnapshotId(pub u64);

/// One of the files trees. A snapshot's number is the low bits of its id, so that it fits into an inode number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tree(pub u32);

impl Tree {
    pub const BITS: u32 = 20;
    pub const LIVE: Tree = Tree(0);
}

/// A files tree, and the addresses that had been given out when it was committed.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Moment {
    pub files: Option<Pointer>,
    pub data_end: u64,
    pub pages_end: u64,
}

impl Moment {
    /// The addresses of data and of pages that were born after `moment`.
    pub fn addresses_after(moment: Option<Moment>) -> [std::ops::Range<u64>; 2] {
        moment.map_or([0..PAGES, PAGES..u64::MAX], |moment| [moment.data_end..PAGES, moment.pages_end..u64::MAX])
    }

    pub fn may_hold(self, address: u64) -> bool {
        address < if address < PAGES { self.data_end } else { self.pages_end }
    }
}

const NAME_PURPOSE: &str = "snapshot";

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub moment: Moment,
    pub name: String,
    /// Seconds since 1970.
    pub created: u64,
    pub is_scheduled: bool,
    /// Salvage could not find all of it.
    pub is_damaged: bool,
    /// Nothing deletes it until the owner releases it.
    pub is_held: bool,
}

impl Snapshot {
    /// It gets its id from the commit.
    pub fn new(name: String, created: u64, moment: Moment) -> Snapshot {
        Snapshot {
            id: SnapshotId::default(),
            moment,
            name,
            created,
            is_scheduled: false,
            is_damaged: false,
            is_held: false,
        }
    }

    /// Its name is sealed, since the maintenance key opens the ledger.
    pub(in crate::store) fn encode(&self, pool: &Pool) -> Vec<u8> {
        let name =
            pool.keys().name_key().map(|key| key.seal_record(NAME_PURPOSE, self.name.as_bytes(), 1, pool.entropy()));
        let mut bytes = wire::encode(&(
            self.id,
            self.moment,
            name.unwrap_or_default(),
            self.created,
            self.is_scheduled,
            self.is_damaged,
        ));
        wire::append_unless_default(&mut bytes, &self.is_held);
        bytes
    }

    pub(in crate::store) fn decode(mut bytes: &[u8], keys: &Keyring) -> Result<Snapshot> {
        let (id, moment, sealed, created, is_scheduled, is_damaged): (_, _, Vec<u8>, _, _, _) =
            BorshDeserialize::deserialize(&mut bytes).map_err(|_| wire::MALFORMED)?;
        let is_held = !bytes.is_empty() && wire::decode(bytes)?;
        let opened = keys.name_key().and_then(|key| key.open_record(NAME_PURPOSE, &sealed));
        let name = opened.and_then(|(name, _)| String::from_utf8(name).ok()).ok_or(wire::MALFORMED)?;
        Ok(Snapshot { id, moment, name, created, is_scheduled, is_damaged, is_held })
    }

    pub fn tree(&self) -> Tree {
        self.id.tree()
    }

    /// One component of a path, which can be printed as it is.
    pub fn is_a_name(name: &str) -> bool {
        !["", ".", ".."].contains(&name) && name.len() <= MAX_NAME && !name.contains('/') && is_printable(name)
    }

    /// A time in UTC, as in `2026-12-24T17-20-03Z`. Windows takes no colons.
    pub fn time_as_a_name(time: u64) -> String {
        const END_OF_9999: u64 = 253_402_300_799;
        let time = UNIX_EPOCH + Duration::from_secs(time.min(END_OF_9999));
        humantime::format_rfc3339_seconds(time).to_string().replace(':', "-")
    }

    /// `wanted`, with a number after it if one of `others` has that name.
    pub fn free_name(wanted: &str, others: &[Snapshot]) -> String {
        let rivals: Vec<&str> = others.iter().filter_map(|other| other.name.strip_prefix(wanted)).collect();
        let suffixes = (1..).map(|number| if number == 1 { String::new() } else { format!("-{number}") });
        wanted.to_owned() + &suffixes.into_iter().find(|suffix| !rivals.contains(&&suffix[..])).unwrap_or_default()
    }
}

impl SnapshotId {
    pub fn tree(self) -> Tree {
        Tree((self.0 % (1 << Tree::BITS)) as u32)
    }

    pub fn next(self) -> SnapshotId {
        SnapshotId(self.0.saturating_add(1))
    }
}

/// A snapshot that is deleted, and of whose ranges some may still have to be freed.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Deleted {
    pub id: SnapshotId,
    /// What died after this snapshot was taken is not its concern.
    pub next: SnapshotId,
}

/// All that a mount and a commit need, so that neither reads the list of snapshots.
#[derive(Clone, Debug, Default)]
pub struct SnapshotTotals {
    pub count: u32,
    pub last_id: SnapshotId,
    pub newest: Option<(SnapshotId, Moment)>,
    /// Payload bytes that only snapshots keep.
    pub held: u64,
    /// Counts those that were taken and those that were deleted.
    pub changes: u64,
    pub deleted: Vec<Deleted>,
    /// Those rules of the schedule that the first release of format 2 has, if there is a schedule.
    first_rules: Option<[u32; 4]>,
    /// When the schedule last took one.
    pub last_scheduled: u64,
    later_rules: [u32; 2],
}
wire::with_length!(SnapshotTotals { count, last_id, newest, held, changes, deleted, first_rules, last_scheduled } later later_rules);

impl SnapshotTotals {
    /// For a store that salvage fills: it has no snapshots yet, and goes on with the same ids and schedule.
    pub fn emptied(&self) -> SnapshotTotals {
        let SnapshotTotals { last_id, first_rules, later_rules, .. } = *self;
        SnapshotTotals { last_id, first_rules, later_rules, ..SnapshotTotals::default() }
    }

    pub fn schedule(&self) -> Option<Schedule> {
        Schedule::from_parts(self.first_rules?, self.later_rules)
    }

    pub fn set_schedule(&mut self, schedule: Option<Schedule>) {
        let (first, later) = schedule.map(Schedule::parts).unzip();
        (self.first_rules, self.later_rules) = (first, later.unwrap_or_default());
    }
}

/// Whether one of `snapshots`, which are in order, may reach a range that starts at `address` and died after the snapshot `death`.
pub fn is_needed(snapshots: &[Snapshot], address: u64, death: SnapshotId) -> bool {
    let before_its_death = &snapshots[..snapshots.partition_point(|snapshot| snapshot.id <= death)];
    before_its_death.last().is_some_and(|newest| newest.moment.may_hold(address))
}

/// What a commit is asked to do, once its files are written.
pub enum SnapshotChange {
    /// Of that commit itself.
    Take {
        name: String,
        created: u64,
    },
    Delete(Vec<SnapshotId>),
    Schedule(Option<Schedule>),
    /// Says whether the schedule may delete that one.
    SetScheduled(SnapshotId, bool),
    SetHeld(Vec<SnapshotId>, bool),
}
