//! The order of an audit's walks, and what is wrong if their counts do not cancel out.

use super::ledger_walk::walk_the_ledger;
use super::multiset::Counter;
use super::notes::{FilesAudit, Notes, Topic};
use super::pace::GoOn;
use super::report::AuditReport;
use super::tree_walk::{TreeWalk, listing_of};
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::text::counted;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::meta::Key;
use crate::store::ledger::Correction;
use crate::store::read::CommitView;
use crate::store::records::Span;

/// A correction covers at most so many bytes, so that its commit stays small.
const LONGEST_SPAN: u64 = 64 << 20;
/// With so many differences an audit ends, and the next finds the rest.
const MAX_DIFFERENCES: usize = 1 << 18;

/// Audits one commit. It reads metadata only, and changes nothing. If some of that cannot be read, it fails unless it has found a
/// fault all the same.
pub fn audit(view: &CommitView, files: &mut dyn FilesAudit, go_on: GoOn) -> Result<AuditReport> {
    let mut report = AuditReport::default();
    match walk_and_compare(view, files, go_on, &mut report) {
        Ok(None) => Ok(report),
        Ok(Some(error)) | Err(error) if report.has_passed() => Err(error),
        Ok(Some(_)) => Ok(report),
        Err(_) => Ok(report.cut_short()),
    }
}

/// Returns the error that has kept it from going through all snapshots, if one has. They do not enter the counts.
fn walk_and_compare(
    view: &CommitView,
    files: &mut dyn FilesAudit,
    go_on: GoOn,
    report: &mut AuditReport,
) -> Result<Option<Error>> {
    let (mut counter, mut in_snapshots) = (Counter::new(view.pool().entropy().array()), None);
    let mut walk = |counter: &mut Counter, report: Option<&mut AuditReport>| {
        let (is_the_first, notes) = (report.is_some(), &mut Notes::new(counter, report));
        if !walk_the_ledger(view, notes, go_on)? {
            return Ok(false);
        }
        let mut trees = TreeWalk { view, files, notes, go_on };
        let is_whole = trees.live_tree()?;
        if is_whole && is_the_first {
            in_snapshots = trees.snapshots().err();
        }
        Ok::<_, Error>(is_whole)
    };
    // Counts that leave out a part of a tree would only mislead.
    let mut goes_on = walk(&mut counter, Some(report))? && counter.end_walk().1;
    let mut differences = Vec::new();
    while goes_on && differences.len() < MAX_DIFFERENCES {
        walk(&mut counter, None)?;
        let found;
        (found, goes_on) = counter.end_walk();
        differences.extend(found);
    }
    explain(view, files, differences, report).map(|()| in_snapshots)
}

/// `differences` are in order.
fn explain(
    view: &CommitView,
    files: &dyn FilesAudit,
    differences: Vec<(Key, i64)>,
    report: &mut AuditReport,
) -> Result<()> {
    // From this address on, the trees have so many references more than the ledger.
    let (mut from, mut uncounted) = (0, 0i64);
    for (key, surplus) in differences {
        match Topic::split(&key) {
            (Topic::References, address) => {
                let to = u64::from_be_bytes(address.try_into().map_err(|_| MALFORMED)?);
                if uncounted != 0 {
                    explain_references(view, from..to, uncounted, report)?;
                }
                (from, uncounted) = (to, uncounted.wrapping_add(surplus));
            }
            (Topic::LiveBytes, key) => {
                let (id, which): (SegmentId, u8) = wire::decode(key)?;
                let correction = Correction::LiveBytes(id, [0, 1, 2].map(|own| if own == which { surplus } else { 0 }));
                let what = ["live bytes", "stored bytes", "lost bytes"][usize::from(which)];
                report
                    .correct(correction, format_args!("the count of {what} in segment {id:?} is off by {}", -surplus));
            }
            (Topic::Index, entry) => {
                let (key, how): (Vec<u8>, _) =
                    (wire::decode(entry)?, if surplus > 0 { "lacks the" } else { "has a stray" });
                report.correct(
                    Correction::Index(key[..].into()),
                    format_args!("the ledger's index {how} entry {}", hex::encode(&key)),
                );
            }
            (Topic::Files, key) => report.complain(format_args!("{}", files.explain(key, surplus))),
        }
    }
    Ok(())
}

fn explain_references(
    view: &CommitView,
    addresses: std::ops::Range<u64>,
    uncounted: i64,
    report: &mut AuditReport,
) -> Result<()> {
    let (count, how) =
        (counted(uncounted.unsigned_abs() as usize, "reference"), if uncounted > 0 { "few" } else { "many" });
    for start in addresses.clone().step_by(LONGEST_SPAN as usize) {
        let span = Span { start, len: (addresses.end - start).min(LONGEST_SPAN) as u32 };
        if listing_of(view, span)?.is_some() {
            report.correct(
                Correction::References(span, uncounted),
                format_args!("the ledger counts {count} too {how} on {span}"),
            );
        } else {
            report.complain(format_args!("a file has {span}, which the ledger does not list"));
        }
        if report.is_full() {
            break;
        }
    }
    Ok(())
}
