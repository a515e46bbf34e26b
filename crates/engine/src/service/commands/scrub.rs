//! `scrub`: starts one, waits for its end, and reports; or stops one.

use std::collections::BTreeMap;
use std::time::Duration;

use super::membership::recheck_once_still;
use super::refusal::allow_for_liars;
use crate::backing::GIVE_UP;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::JsonPath;
use crate::pool::{BackingReport, Members};
use crate::service::context::Context;
use crate::service::findings::TaskKind;
use crate::service::history::note;
use crate::service::losses::all_lost_files;
use crate::service::maintenance::Maintenance;
use crate::service::report::ScrubReport;
use crate::service::scrub_times::{after_a_postponement, is_a_scrub_due, next_scrub};
use crate::service::status::status;

/// Waits until more than so many scrubs have `ended`.
pub fn wait_for_scrub(cx: &Context, ended: u64) -> Result<()> {
    let mut findings = cx.findings();
    while findings.scrub.passes_ended() == ended && !findings.is_stopping() {
        if cx.pool().members.roster().chores.scrub_from.is_none() {
            return Err(Error::Failed("the scrub was stopped before its end".into()));
        } else if findings.scrub.has_paused_for(2 * GIVE_UP) && cx.lacks_backings() {
            return Err(Error::TooFew("the scrub is paused, since too few backings are here\nAttach them. On a mount it then goes on by itself; otherwise run this again.".into()));
        }
        cx.news().wait_for(&mut findings, Duration::from_secs(1));
    }
    Ok(())
}

/// Ends the scrub that is under way, and says what follows. One that the pool needs begins anew later.
pub fn stop_the_scrub(cx: &Context) -> Result<String> {
    let (members, mut findings) = (&cx.pool().members, cx.findings());
    let roster = members.roster();
    if roster.chores.scrub_from.is_none() {
        return Ok("No scrub is under way.".into());
    }
    let has_damage = roster.members.values().any(|member| member.corrupt_since_scrub > 0);
    let is_needed = roster.chores.scrub_again_at.is_some() || has_damage || is_a_scrub_due(cx, &roster.chores);
    let again_at = is_needed.then(|| after_a_postponement(cx));
    members.update_chores(|chores, _| (chores.scrub_from, chores.scrub_again_at) = (None, again_at));
    findings.work.end(TaskKind::Scrub);
    drop(findings);
    cx.announce();
    note(cx, "command", "A scrub was stopped.");
    record_the_end(cx);
    Ok(match next_scrub(cx, &members.roster().chores) {
        Some(time) => format!("The scrub is stopped. The next begins at {}, from the start.", clock::local_time(time)),
        None => "The scrub is stopped.".into(),
    })
}

/// Or a crash just after the command would have the next mount go on with that scrub. Where no commit is possible, the
/// command has still done its work.
fn record_the_end(cx: &Context) {
    if cx.pool().members.check_writable().is_ok() {
        cx.store().commit().unwrap_or_else(|error| log::debug!("cannot record the end of the scrub: {error}"));
    }
}

/// Verifies everything, mends what it can, and waits. The report also covers what was found and mended in the background
/// since the last one.
pub fn scrub(cx: &Context, maintenance: &Maintenance, by_proof: bool, liars: usize) -> Result<ScrubReport> {
    let pool = cx.pool();
    recheck_once_still(cx);
    let _wariness = allow_for_liars(cx, liars)?;
    pool.commits.mend_log();
    cx.request_comparison();
    note(cx, "command", "A scrub was asked for.");
    wait_for_scrub(cx, maintenance.restart_scrub(cx, by_proof))?;
    cx.wait_for_maintenance();
    record_the_end(cx);

    let (backings, mut findings) = (pool.members.backings(), cx.findings());
    if findings.is_stopping() {
        return Err(Error::Failed("the pool was unmounted; the scrub goes on at the next mount".into()));
    }
    let blamed = pool.segments.suspects().into_values().fold(Members::EMPTY, |all, blamed| all | blamed);
    let is_corrupt = |backing: &&BackingReport| findings.scrub.has_news_of(backing) || blamed.contains(backing.id);
    let corrupt: BTreeMap<_, _> =
        backings.iter().filter(is_corrupt).map(|backing| (backing.id, JsonPath(backing.path.clone()))).collect();
    let (bytes_checked, repaired) = (findings.scrub.bytes_checked(), findings.scrub.note_reported(&backings));
    drop(findings);
    // Only now, or a scheduled scrub that has begun meanwhile would count the damage as still to be checked.
    let status = status(cx);
    let lost_files = if status.data_lost && pool.keys().is_full() { all_lost_files(cx)? } else { Vec::new() };
    Ok(ScrubReport {
        bytes_checked,
        repaired,
        corrupt_backings: corrupt.into_values().collect(),
        lost_files,
        state: status.state,
        data_lost: status.data_lost,
        audit_failed: status.audit_failed,
    })
}
