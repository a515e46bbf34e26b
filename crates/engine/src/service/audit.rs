//! An audit of the latest commit, and what follows from one that fails.

use std::cell::Cell;

use super::context::Context;
use crate::base::error::{Error, Result};
use crate::fs;
use crate::store::AuditReport;

/// Audits the latest commit. `None` if it has given way: to a writer that needs room, or because `is_wanted` says no.
pub fn audit_while(cx: &Context, is_wanted: impl Fn() -> bool) -> Result<Option<AuditReport>> {
    let store = cx.store();
    let (demands, has_given_way) = (store.deleter.demands(), Cell::new(false));
    let go_on = || {
        has_given_way.set(store.deleter.demands() != demands || !is_wanted());
        if has_given_way.get() { Err(Error::Failed("the audit has given way".into())) } else { Ok(()) }
    };
    let outcome = fs::audit(&store.commit_view(), &go_on);
    if has_given_way.get() { Ok(None) } else { outcome.map(Some) }
}

/// After an audit has failed, nothing is freed.
pub fn note_audit(cx: &Context, report: &AuditReport) {
    cx.findings().set_needs_salvage(report.needs_salvage());
    if let Some(first) = report.problems().first() {
        log::error!("an audit has found that the pool's own records do not add up: {first}");
        cx.store().doubt_the_books();
    }
}
