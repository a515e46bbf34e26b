//! The list of files that have bytes which cannot be read. After a [search](super::search), only those files are
//! looked at again, as long as nothing more is lost.

use super::search::{Losses, Search};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::JsonPath;
use crate::fs::Ino;
use crate::service::context::{Context, TICK};
use crate::service::findings::{Findings, LostFile};

/// `scrub` names at most this many files.
const IN_A_REPORT: usize = 100_000;

pub fn names_of(files: &[LostFile]) -> Vec<JsonPath> {
    files.iter().map(|file| JsonPath::in_the_pool(&file.path)).collect()
}

/// Whether so many backings are away that some data may be out of reach. A read waits for one that has only stalled.
fn are_too_many_away(cx: &Context) -> bool {
    let (here, roster) = (cx.pool().members.worth_waiting_for(), cx.pool().members.roster());
    (roster.holders() - here).len() > roster.tolerance().unwrap_or(0) || cx.are_too_few_to_read(here)
}

pub fn has_loss(cx: &Context, findings: &Findings) -> bool {
    // The backings that maintenance had to do without may be back.
    let is_out_of_reach = findings.lacks_shards() && are_too_many_away(cx);
    (is_out_of_reach || findings.has_found_a_loss() || cx.store().commit_view().has_loss())
        && !cx.pool().members.is_outdated()
}

/// Whether the list that `status` shows may lack a file, or have one too many.
pub fn has_files_to_name(cx: &Context, findings: &Findings) -> bool {
    let is_current = findings.lost_files.is_current(&cx.store().commit_view(), cx.store().transactions.last_change());
    has_loss(cx, findings) && !findings.rounds.lacks_backings() && !is_current && cx.pool().keys().is_full()
}

pub fn losses(cx: &Context) -> Losses {
    let findings = cx.findings();
    let unrecorded = findings.damaged.iter().map(|(_, damage)| (damage.named_as, damage.lost.clone())).collect();
    let readable = findings.lacks_shards().then(|| cx.pool().members.worth_waiting_for());
    Losses { view: cx.store().commit_view(), unrecorded, readable }
}

/// For a report. It also brings the list in `status` up to date.
pub fn all_lost_files(cx: &Context) -> Result<Vec<JsonPath>> {
    let (started, version) = (clock::now(), cx.findings().lost_files.version_of_losses(&cx.store().commit_view()));
    let last_change = cx.store().transactions.last_change();
    let files = Search::new(cx.fs(), losses(cx), IN_A_REPORT, &|| cx.is_stopping()).run()?;
    let names = names_of(&files);
    cx.findings().lost_files.set_searched(files, version, last_change, started);
    cx.announce();
    Ok(names)
}

/// Drops those that are lost no more. Says whether the rest are all that there is to show.
fn review_lost_files(cx: &Context) -> bool {
    let (losses, last_change, findings) = (losses(cx), cx.store().transactions.last_change(), cx.findings());
    let (mut files, has_more) = (findings.lost_files.files().to_vec(), findings.lost_files.has_more());
    drop(findings);
    let (before, mut has_moved) = (files.len(), false);
    files.retain(|file| {
        let found = cx.fs().find(Ino::ROOT, &file.path);
        let Some(ino) = file.ino else { return !matches!(found, Ok(None) | Err(Error::Posix(_))) };
        let is_hit = losses.hit_file(cx.fs(), ino) && cx.fs().inode(ino).map_or(true, |inode| inode.nlink > 0);
        let is_there = matches!(found, Ok(Some(there)) if there == ino) || matches!(found, Err(Error::Unreadable(_)));
        has_moved |= is_hit && !is_there;
        is_hit && is_there
    });
    let is_complete = !(has_moved || (has_more && files.len() < before));
    cx.findings().lost_files.set_reviewed(files, is_complete.then_some(last_change));
    cx.announce();
    is_complete
}

/// Brings the list in `status` up to date, if that is needed and due.
pub fn name_lost_files(cx: &Context) {
    let mut findings = cx.findings();
    if !has_loss(cx, &findings) {
        findings.lost_files.clear();
    }
    if !has_files_to_name(cx, &findings) {
        return;
    }
    let needs_no_search = !findings.lost_files.needs_a_search(&cx.store().commit_view());
    let is_rested = findings.lost_files.has_rested();
    drop(findings);
    if !(needs_no_search && review_lost_files(cx)) && is_rested {
        // It fails only when the pool is unmounted.
        let _ = all_lost_files(cx);
    }
}

/// The life of the thread that keeps the list up to date.
pub fn run_naming(cx: &Context) {
    let is_due = |findings: &Findings| {
        has_files_to_name(cx, findings)
            && findings.lost_files.needs_a_search(&cx.store().commit_view())
            && findings.lost_files.has_rested()
    };
    loop {
        name_lost_files(cx);
        let mut findings = cx.findings();
        cx.news().wait_while_for(&mut findings, |findings| !findings.is_stopping() && !is_due(findings), TICK);
        if findings.is_stopping() {
            break;
        }
    }
}
