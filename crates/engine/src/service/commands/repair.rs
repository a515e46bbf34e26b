//! `repair`: has maintenance look at everything anew, and waits for it.

use super::books::{lift_a_halt, mend_the_books};
use super::membership::{look_for_unlisted, recheck_once_still};
use super::refusal::check_writable;
use super::scrub::wait_for_scrub;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::service::context::Context;
use crate::service::history::note;
use crate::service::losses::name_lost_files;

pub fn repair(cx: &Context) -> Result<()> {
    let pool = cx.pool();
    recheck_once_still(cx);
    look_for_unlisted(cx);
    pool.members.permit_conversion();
    pool.members.engage_spares_now();
    pool.commits.mend_log();
    lift_a_halt(cx);
    wait_for_repair(cx)?;
    mend_the_books(cx)?;
    name_lost_files(cx);
    Ok(())
}

/// Waits until maintenance has compared everything and done all that it can, with the scrub that any damage has started.
fn wait_for_repair(cx: &Context) -> Result<()> {
    cx.request_comparison();
    cx.wait_for_maintenance();
    let (members, findings) = (&cx.pool().members, cx.findings());
    if findings.scrub.is_checking_damage(&members.roster(), &members.backings()) {
        let ended = findings.scrub.passes_ended();
        drop(findings);
        wait_for_scrub(cx, ended)?;
        cx.wait_for_maintenance();
    }
    Ok(())
}

/// A salvage in place deletes nothing until the owner has accepted it. Without one that waits, this does nothing.
pub fn accept_salvage(cx: &Context) -> Result<()> {
    let members = &cx.pool().members;
    if members.kept_below().is_none() {
        return Ok(());
    }
    check_writable(cx)?;
    members.update_chores(|chores, _| (chores.kept_below, chores.compare_from) = (None, SegmentId::FIRST));
    members.doubt_from(SegmentId::FIRST);
    cx.store().commit().map(|()| note(cx, "command", "The salvage was accepted."))
}
