//! One entry of a pool's history. The ledger has the entries under ascending numbers, each sealed under the name key.

use std::collections::{BTreeMap, HashSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::base::error::Result;
use crate::base::names::printable;
use crate::base::wire::MALFORMED;
use crate::base::{clock, wire};
use crate::pool::Pool;

/// A history has at most so many entries.
pub const MAX_NOTES: usize = 1000;
const MAX_MESSAGE: usize = 400;
const PURPOSE: &str = "history";

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Note {
    /// Random, so that an entry which is saved twice is listed once.
    pub id: u64,
    /// Seconds since 1970.
    pub time: u64,
    pub kind: String,
    pub message: String,
    /// The bytes that were used, and those that were free.
    pub space: Option<[u64; 2]>,
}

impl Note {
    /// The message is cut short if it is long.
    pub fn new(pool: &Pool, kind: &str, message: &str) -> Note {
        let mut message = printable(message);
        if message.len() > MAX_MESSAGE {
            let end = (0..MAX_MESSAGE).rev().find(|&end| message.is_char_boundary(end)).unwrap_or(0);
            message.replace_range(end.., "…");
        }
        let id = u64::from_le_bytes(pool.entropy().array());
        Note { id, time: clock::unix_time(), kind: kind.to_owned(), message, space: None }
    }

    /// It is empty with the maintenance key.
    pub fn seal(&self, pool: &Pool) -> Vec<u8> {
        let sealed = pool.keys().name_key().map(|key| key.seal_record(PURPOSE, &wire::encode(self), 1, pool.entropy()));
        sealed.unwrap_or_default()
    }

    pub fn open(pool: &Pool, sealed: &[u8]) -> Option<Note> {
        wire::decode(&pool.keys().name_key()?.open_record(PURPOSE, sealed)?.0).ok()
    }
}

/// Takes entries out of `all`, which is in order, until [`MAX_NOTES`] are left, and returns them. Each is the oldest of the
/// most numerous kind, so that a drive which comes and goes all day does not wash out the rest.
pub fn take_the_surplus<T>(all: &mut Vec<T>, kind_of: impl Fn(&T) -> &str) -> Vec<T> {
    let mut counts: BTreeMap<String, [usize; 2]> = BTreeMap::new();
    all.iter().for_each(|entry| counts.entry(kind_of(entry).to_owned()).or_default()[0] += 1);
    for _ in MAX_NOTES..all.len() {
        counts.values_mut().max_by_key(|[total, going]| total - going).into_iter().for_each(|[_, going]| *going += 1);
    }
    let goes = |entry: &mut T| {
        let going = counts.get_mut(kind_of(entry)).map(|[_, going]| going).filter(|going| **going > 0);
        going.map(|going| *going -= 1).is_some()
    };
    all.extract_if(.., goes).collect()
}

/// What one commit does to the history.
pub struct HistoryChange {
    /// For each number, its new entry, or `None` if it goes.
    pub entries: Vec<(u64, Option<Note>)>,
    /// The ids of the unsaved entries that this settles.
    pub settled: HashSet<u64>,
}

impl HistoryChange {
    /// `stored` has `None` for an entry that does not open.
    pub fn new(mut stored: Vec<(u64, Option<Note>)>, unsaved: Vec<Note>) -> Result<HistoryChange> {
        let last = stored.last().map_or(0, |&(number, _)| number);
        let first_new = last.checked_add(1).filter(|&number| number < 1 << 62).ok_or(MALFORMED)?;
        let mut known: HashSet<u64> = stored.iter().filter_map(|(_, note)| Some(note.as_ref()?.id)).collect();
        let settled = unsaved.iter().map(|note| note.id).collect();
        stored.extend((first_new..).zip(unsaved.into_iter().filter(|note| known.insert(note.id)).map(Some)));
        let surplus = take_the_surplus(&mut stored, |(_, note)| note.as_ref().map_or("", |note| &note.kind));
        let gone = surplus.into_iter().filter(|&(number, _)| number < first_new).map(|(number, _)| (number, None));
        let entries = gone.chain(stored.into_iter().filter(|&(number, _)| number >= first_new)).collect();
        Ok(HistoryChange { entries, settled })
    }
}

#[test]
fn a_flood_of_one_kind_pushes_out_only_its_own_oldest() {
    let flood = (0..3 * MAX_NOTES).map(|number| ("backing", number));
    let mut all: Vec<(&str, usize)> = [("scrub", 0), ("command", 0)].into_iter().chain(flood).collect();
    assert_eq!(take_the_surplus(&mut all, |entry| entry.0).len(), 2 * MAX_NOTES + 2);
    assert_eq!(all[..3], [("scrub", 0), ("command", 0), ("backing", 2 * MAX_NOTES + 2)]);
    assert!(take_the_surplus(&mut all, |entry| entry.0).is_empty() && all.len() == MAX_NOTES);
}
