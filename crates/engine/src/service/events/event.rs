//! An event, and the variables in which the hook gets it.

use serde::Serialize;

use crate::base::clock;
use crate::base::names::printable;
use crate::service::hook::{Urgency, Variables};
use crate::service::report::{Backing, Health, Status, word};

/// Hooks depend on these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    State,
    Backing,
    DataLost,
    RolledBack,
    SpaceLow,
    Full,
    ScrubOverdue,
    ScrubDamage,
    ErrorsRising,
    SpareFailed,
    AuditFailed,
    SnapshotFailed,
    Reminder,
    Heartbeat,
    Test,
}

impl EventKind {
    pub fn urgency(self) -> Urgency {
        match self {
            EventKind::Heartbeat | EventKind::Test => Urgency::Heartbeat,
            EventKind::State | EventKind::Backing | EventKind::Reminder => Urgency::State,
            _ => Urgency::Alert,
        }
    }

    /// Whether it may be bad news of which a summary says nothing. Some hooks show only the summary.
    fn goes_beyond_the_summary(self) -> bool {
        matches!(self, EventKind::Full | EventKind::ScrubDamage | EventKind::ErrorsRising)
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: EventKind,
    /// Whole sentences that say what has happened.
    pub news: String,
    /// The one that it is about, if there is one.
    pub backing: Option<Backing>,
}

impl Event {
    pub fn new(kind: EventKind, news: String) -> Event {
        Event { kind, news, backing: None }
    }

    pub fn about(backing: &Backing, kind: EventKind, news: String) -> Event {
        let drive = backing.drive().map(|drive| format!(" Its drive: {drive}.")).unwrap_or_default();
        Event { kind, news: news + &drive, backing: Some(backing.clone()) }
    }

    /// `before` is the pool's state at the look before the one that gave `status`.
    pub fn variables(&self, status: &Status, before: Health) -> Variables {
        let of_the_backing = |value: fn(&Backing) -> String| self.backing.as_ref().map(value).unwrap_or_default();
        let message = printable(format!("{} {}", self.news, status.summary).replace('\n', " "));
        let summary = if self.kind.goes_beyond_the_summary() { message.clone() } else { status.summary.clone() };
        vec![
            ("REGENFS_EVENT", word(self.kind)),
            ("REGENFS_MESSAGE", message),
            ("REGENFS_TIME", clock::unix_time().to_string()),
            ("REGENFS_STATE", word(status.state)),
            ("REGENFS_PREVIOUS_STATE", word(before)),
            ("REGENFS_CAN_LOSE", status.can_lose.to_string()),
            ("REGENFS_DATA_LOST", u8::from(status.data_lost).to_string()),
            ("REGENFS_LOST_FILES", status.lost_files.len().to_string()),
            ("REGENFS_ROLLED_BACK", u8::from(status.rolled_back).to_string()),
            ("REGENFS_SUMMARY", summary),
            ("REGENFS_MOUNTPOINT", status.mountpoint.clone().unwrap_or_default().into()),
            ("REGENFS_BACKING", of_the_backing(|backing| backing.path.clone().into())),
            ("REGENFS_BACKING_STATE", of_the_backing(|backing| word(backing.state))),
            ("REGENFS_BACKING_CORRUPT", of_the_backing(|backing| backing.corrupt_found.to_string())),
        ]
    }
}
