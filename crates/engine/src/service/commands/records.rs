//! `history`, and what `web` shows besides the status.

use serde::{Deserialize, Serialize};

use super::snapshots::{ListedSnapshot, list_without_sizes};
use crate::base::error::{Error, Result};
use crate::service::context::Context;
use crate::service::events::note_the_end_of_a_repair;
use crate::service::history::{HistoryEntry, entries};
use crate::service::status::status;

#[derive(Serialize, Deserialize)]
pub struct Records {
    /// Within one mount, it changes whenever one of the lists does.
    pub revision: u64,
    /// Their sizes are left out, since those take much reading.
    pub snapshots: Vec<ListedSnapshot>,
    pub history: Vec<HistoryEntry>,
}

pub fn history(cx: &Context) -> Result<Vec<HistoryEntry>> {
    note_the_end_of_a_repair(cx, &status(cx));
    entries(cx).map_err(|error| match error {
        Error::Unreadable(_) => Error::TooFew(format!("the history cannot be read\n{}", status(cx).summary)),
        error => error,
    })
}

/// `None` if they are still those of the revision that is `known`.
pub fn records(cx: &Context, known: Option<u64>) -> Result<Option<Records>> {
    let revision = cx.store().history.changes().wrapping_add(cx.store().commit_view().snapshot_totals().changes);
    if known == Some(revision) {
        return Ok(None);
    }
    Ok(Some(Records { revision, snapshots: list_without_sizes(cx)?, history: entries(cx)? }))
}
