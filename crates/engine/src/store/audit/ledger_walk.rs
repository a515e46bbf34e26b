//! Holds the ledger against itself and against the checkpoint, and counts its references down.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use lru::LruCache;

use super::notes::{Notes, Topic};
use super::pace::GoOn;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::meta::{Pointer, View};
use crate::store::ledger::Correction;
use crate::store::read::CommitView;
use crate::store::records::{Held, Kind, Load, Range, Record, Totals, index_key, is_needed, ledger_tree};

/// Ranges that follow each other mostly lie in a few segments.
const RECENT_RECORDS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Says whether every range has its segment. Otherwise the files tree may be out of reach.
pub fn walk_the_ledger(view: &CommitView, notes: &mut Notes, go_on: GoOn) -> Result<bool> {
    let load = |pointer: &Pointer| go_on().and_then(|()| view.ledger_page(pointer));
    let ledger = View { layers: [view.unmerged(), None], root: view.checkpoint().ledger, load };
    check_own_pages(view, notes, go_on)?;
    check_records(view, &ledger, notes)?;
    ledger_tree::each_index_entry(&ledger, |key, value| {
        count_index_entry(notes, key, value, -1);
        Ok(())
    })?;
    check_ranges(view, &ledger, notes)
}

fn count_index_entry(notes: &mut Notes, key: &[u8], value: &[u8], times: i64) {
    notes.count_about(Topic::Index, &wire::encode(&(key, value)), times);
}

/// The ranges count up, and the segments' records down.
fn count_live_bytes(notes: &mut Notes, id: SegmentId, counts: [u32; 3], times: i64) {
    for (which, count) in (0u8..).zip(counts) {
        notes.count_about(Topic::LiveBytes, &wire::encode(&(id, which)), i64::from(count) * times);
    }
}

/// Each segment of the ledger has to count just the pages that lie in it. That reads no leaf.
fn check_own_pages(view: &CommitView, notes: &mut Notes, go_on: GoOn) -> Result<()> {
    let mut surplus: BTreeMap<[u8; 16], i64> = BTreeMap::new();
    let mut unread = Vec::from_iter(view.checkpoint().ledger.map(|root| (root, u8::MAX)));
    while let Some((pointer, above)) = unread.pop() {
        *surplus.entry(pointer.home).or_default() += i64::from(pointer.len);
        if above > 1 {
            go_on()?;
            let page = Some(view.ledger_page(&pointer)?).filter(|page| page.level() < above).ok_or(MALFORMED)?;
            for i in (0..page.count()).filter(|_| page.level() > 0) {
                unread.push((page.child(i)?, page.level()));
            }
        }
    }
    for segment in &view.checkpoint().segments {
        let (id, counted, live) = (segment.copies.first.id, segment.live, surplus.remove(&segment.home()).unwrap_or(0));
        if live != i64::from(counted) {
            let correction = Correction::LedgerBytes(segment.home(), live - i64::from(counted));
            notes.correct(
                correction,
                format_args!("segment {id:?} holds {live} bytes of the ledger, and is said to hold {counted}"),
            );
        }
    }
    if !surplus.is_empty() {
        notes.complain(format_args!("pages of the ledger lie in a segment that the checkpoint does not list"));
    }
    Ok(())
}

fn check_records(view: &CommitView, ledger: &View<impl Load>, notes: &mut Notes) -> Result<()> {
    let mut totals = Totals::default();
    ledger_tree::each_record(ledger, |record| {
        let id = record.descriptor.id;
        totals.count(&record, 1);
        count_live_bytes(
            notes,
            id,
            [record.live, record.live_weight, record.loss.as_ref().map_or(0, |loss| loss.live)],
            -1,
        );
        index_key(&record).inspect(|key| count_index_entry(notes, key, &[], 1));
        if record.descriptor.is_twin && view.record(id.twin())?.is_none() {
            notes.complain(format_args!("segment {id:?} is the second copy of one that is not listed"));
        } else if record.live == 0 && !record.descriptor.is_twin {
            notes.correct(
                Correction::LiveBytes(id, [0; 3]),
                format_args!("segment {id:?} is listed, and is said to hold nothing"),
            );
        }
        Ok(())
    })?;
    let stored = &view.checkpoint().totals;
    if totals != *stored {
        let correction = Correction::Totals(Box::new([stored.clone(), totals]));
        notes.correct(correction, format_args!("the counts of space differ from what the segments add up to"));
    }
    Ok(())
}

fn check_ranges(view: &CommitView, ledger: &View<impl Load>, notes: &mut Notes) -> Result<bool> {
    let (checkpoint, snapshots) = (view.checkpoint(), view.snapshots()?);
    let (mut records, mut end, mut held, mut has_all_segments) = (LruCache::new(RECENT_RECORDS), 0, 0i64, true);
    let mut check = |range: Range| {
        let Range { span, segment, offset, .. } = range;
        notes.count_references(span, -i64::from(range.references));
        let last_end = std::mem::replace(&mut end, span.end());
        if span.start < last_end || !checkpoint.moment().may_hold(span.end() - 1) {
            notes.complain(format_args!("{span} are listed twice, or were never given out"));
        }
        let fits = |record: &&Record| record.kind == Kind::of(span) && offset + span.len <= record.written();
        let Some(record) = records.try_get_or_insert(segment, || view.record(segment))?.as_ref().filter(fits) else {
            has_all_segments = false;
            notes.complain(format_args!("{span} are said to lie in segment {segment:?}, which does not hold them"));
            return Ok(());
        };
        let weight = record.descriptor.weight_of(offset, span.len);
        let lost = record.loss.as_ref().map_or(0, |loss| loss.overlap(offset.into(), span.len));
        count_live_bytes(notes, segment, [span.len, weight, lost], 1);
        if let Some(place @ Held { death, .. }) = range.held() {
            held += i64::from(weight);
            count_index_entry(notes, &place.key(), &wire::encode(&(span.len, weight)), 1);
            let will_be_freed =
                checkpoint.snapshots.deleted.iter().any(|deleted| (deleted.id..deleted.next).contains(&death));
            if !will_be_freed && !is_needed(&snapshots, span.start, death) {
                notes.correct(
                    Correction::Hold(span),
                    format_args!("{span} are held, though no snapshot can reach them"),
                );
            }
        }
        Ok(())
    };
    let mut outcome: Result<()> = Ok(());
    ledger_tree::each_range(ledger, 0..u64::MAX, |range| {
        outcome = check(range);
        outcome.is_ok()
    })?;
    outcome?;

    let (totals, newest) = (&checkpoint.snapshots, snapshots.last().map(|newest| (newest.id, newest.moment)));
    let surplus = held.saturating_sub_unsigned(totals.held);
    if surplus != 0 || totals.count as usize != snapshots.len() || totals.newest != newest {
        notes.correct(
            Correction::Snapshots(surplus),
            format_args!("the counts of snapshots differ from what the ledger lists"),
        );
    }
    if newest.is_some_and(|(id, _)| id > totals.last_id) {
        notes.complain(format_args!("the newest snapshot has a number that was never given out"));
    }
    Ok(has_all_segments)
}
