//! The problems that last, and that a pool's state does not show.

use std::collections::BTreeMap;

use super::event::EventKind;
use crate::base::names::shown;
use crate::base::smart::Verdict;
use crate::service::context::Context;
use crate::service::report::Status;
use crate::service::status::{
    about_an_overdue_scrub, about_low_space, about_the_schedule, knows_the_space, nearly_nothing,
};
use crate::store::Halt;

/// For each kind, a sentence that says what is wrong. The pool's summary has the details.
pub type Problems = BTreeMap<EventKind, String>;

/// One that is listed has an event when its state changes.
fn about_unlisted_spares(cx: &Context) -> Option<String> {
    let (roster, listed) = (cx.pool().members.roster(), cx.pool().members.backings());
    let unlisted = roster.spares().iter().find(|&spare| listed.iter().all(|backing| backing.id != spare))?;
    Some(format!("The spare {} is not there.", shown(roster.members[&unlisted].place.path())))
}

/// `has_refused` says that a change has just been refused for lack of room.
pub fn problems(cx: &Context, status: &Status, has_refused: bool) -> Problems {
    let is_full = knows_the_space(cx, status) && (has_refused || status.bytes_free < nearly_nothing(status));
    let has_wrong_books = status.audit_failed || matches!(cx.store().committer.halt(), Some(Halt::WrongBooks(_)));
    let plain = [
        (EventKind::Full, is_full, "The pool has run full."),
        (EventKind::SpaceLow, !is_full && about_low_space(cx, status).is_some(), "Space is low."),
        (EventKind::ScrubOverdue, about_an_overdue_scrub(cx, status).is_some(), "A scrub is overdue."),
        (EventKind::SnapshotFailed, about_the_schedule(cx).is_some(), "A scheduled snapshot was not taken."),
        (EventKind::AuditFailed, has_wrong_books, "The pool's own records were found not to add up."),
    ];
    let mut all: Problems =
        plain.into_iter().filter(|problem| problem.1).map(|(kind, _, news)| (kind, news.into())).collect();
    let dying = status.backings.iter().find(|backing| backing.smart == Some(Verdict::Failed));
    all.extend(
        dying.map(|backing| (EventKind::ErrorsRising, format!("The drive of {} is failing.", shown(&backing.path)))),
    );
    all.extend(about_unlisted_spares(cx).map(|news| (EventKind::SpareFailed, news)));
    all
}
