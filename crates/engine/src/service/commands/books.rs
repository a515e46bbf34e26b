//! `check`, and the audits by which `repair` mends the ledger.

use crate::base::error::{Error, Result};
use crate::service::audit::{audit_while, note_audit};
use crate::service::context::Context;
use crate::service::report::CheckReport;
use crate::service::status::{command, salvage_commands};
use crate::store::{AuditReport, Halt};

/// A command begins its audit at most this many times, if writers need the space that it keeps.
const ATTEMPTS: usize = 5;

fn audit_for_a_command(cx: &Context) -> Result<AuditReport> {
    let is_mounted = || !cx.is_stopping();
    let outcome = (0..ATTEMPTS).find_map(|_| audit_while(cx, is_mounted).transpose());
    outcome.unwrap_or_else(|| {
        Err(Error::Failed(match is_mounted() {
            true => "the audit has not ended, since the pool is nearly full and programs keep writing to it\nPause them, and try again.".into(),
            false => "the pool was unmounted before the audit had ended".into(),
        }))
    })
}

/// `regenfs check`. It changes nothing in a sound pool. If the audit fails, a writable mount stops freeing space.
pub fn check(cx: &Context) -> Result<CheckReport> {
    let report = audit_for_a_command(cx).map_err(|error| match error {
        Error::Unreadable(_) => Error::TooFew(format!(
            "the audit has not ended, since some of the pool's own records cannot be read\nAttach any missing backings. If none is missing, {} says more.",
            command(cx, "scrub", "")
        )),
        error => error,
    })?;
    if cx.pool().may_commit() {
        note_audit(cx, &report);
    }
    let mut problems = report.problems().to_vec();
    let mut count = report.count();
    if let Some(Halt::WrongBooks(what)) = cx.store().committer.halt() {
        problems.push(format!("the last changes cannot be committed: {what}"));
        count += 1;
    }
    let repair = command(cx, "repair", "");
    let advice = match count {
        0 if cx.pool().members.doubts_the_books() => {
            format!(
                "The pool's records add up. An earlier audit has failed, so nothing is freed until you run {repair}."
            )
        }
        0 => "The pool's records add up.".into(),
        _ if report.needs_salvage() => {
            format!("This is a fault of regenfs, and not of a drive. To mend it: {}.", salvage_commands(cx, "unmount"))
        }
        _ => {
            format!("This is a fault of regenfs, and not of a drive. Write nothing until {repair} has mended it.")
        }
    };
    Ok(CheckReport { ok: count == 0, problems, problem_count: count, needs_salvage: report.needs_salvage(), advice })
}

/// Lets commits go on that have stopped at wrong books.
pub fn lift_a_halt(cx: &Context) {
    if matches!(cx.store().committer.halt(), Some(Halt::WrongBooks(_))) {
        cx.store().doubt_the_books();
        // If this fails, `status` says why.
        let _ = cx.store().commit();
    }
}

/// Corrects the ledger by the trees, until an audit passes. `status` shows what that does not achieve.
pub fn mend_the_books(cx: &Context) -> Result<()> {
    let (_one_at_a_time, store, mut last_problems) = (cx.lock_the_books(), cx.store(), Vec::new());
    while cx.pool().members.check_writable().is_ok() {
        lift_a_halt(cx);
        // A correction is only sure to fit if nothing has been freed since the commit that was audited.
        let was_doubted = cx.pool().members.doubts_the_books();
        if was_doubted {
            store.commit()?;
        }
        let report = match audit_for_a_command(cx) {
            Err(Error::Unreadable(_)) => break,
            report => report?,
        };
        note_audit(cx, &report);
        if report.has_passed() {
            return if was_doubted { store.trust_the_books() } else { Ok(()) };
        } else if report.is_cut_short() {
            return store.commit();
        } else if report.needs_salvage() || (was_doubted && last_problems == report.problems()) {
            cx.findings().set_needs_salvage(true);
            return store.commit();
        } else if was_doubted {
            last_problems = report.problems().to_vec();
            store.correct(report.into_corrections())?;
        }
    }
    Ok(())
}
