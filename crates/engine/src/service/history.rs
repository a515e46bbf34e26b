//! What goes into the pool's history, and when that is saved.
//!
//! An entry waits for a commit that comes anyway, or follows one closely, so it wakes no drive. Meanwhile it lies in a file on
//! this machine, since a pool that is asleep, full or read-only may be unmounted before it can take the entry.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::context::Context;
use crate::base::error::{Result, reason};
use crate::base::names::shown;
use crate::base::text::size;
use crate::base::{clock, wire};
use crate::pool::AWAKE;
use crate::store::Note;

/// Entries often come in bursts, which one commit can take.
const SAVE_AFTER: Duration = Duration::from_secs(20);
/// Entries of these kinds are not worth a commit of their own, before the pool is closed.
const CAN_WAIT: [&str; 3] = ["mount", "snapshot", "space"];
const MAX_FILE: u64 = 1 << 20;
/// The used space is noted at most this often, and only if it has changed by a hundredth of all space.
const SPACE_EVERY: Duration = Duration::from_secs(6 * 3600);

/// As `history --json` prints it. Scripts depend on these names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryEntry {
    pub time: u64,
    pub kind: String,
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes_used: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes_free: Option<u64>,
}

/// A command that only reads leaves no trace, and the maintenance key cannot seal an entry.
fn is_kept(cx: &Context) -> bool {
    cx.pool().may_commit() || cx.options().mountpoint.is_some()
}

fn space(cx: &Context) -> [u64; 2] {
    [cx.store().transactions.used_bytes(), cx.fs().free_bytes()]
}

/// Adds an entry. The caller holds no lock of the store.
pub fn note(cx: &Context, kind: &str, message: &str) {
    if is_kept(cx) {
        // While backings are away, so is their space.
        let members = &cx.pool().members;
        let are_all_here = (members.roster().active() - members.readable()).is_empty();
        cx.store()
            .history
            .add([Note { space: are_all_here.then(|| space(cx)), ..Note::new(cx.pool(), kind, message) }]);
    }
}

/// Oldest first.
pub fn entries(cx: &Context) -> Result<Vec<HistoryEntry>> {
    let entry = |Note { time, kind, message, space, .. }| {
        let (bytes_used, bytes_free) = space.map(|[used, free]| (used, free)).unzip();
        HistoryEntry { time, kind, message, bytes_used, bytes_free }
    };
    let mut notes = cx.store().notes()?;
    // One that has waited on another machine was saved later than it was made.
    notes.sort_by_key(|note| note.time);
    Ok(notes.into_iter().map(entry).collect())
}

/// A commit while a backing is away would replace records that have all their shards by ones that do not.
fn is_whole(cx: &Context) -> bool {
    let members = &cx.pool().members;
    let are_all_here = (members.roster().holders() - members.writable()).is_empty() && !members.is_any_behind();
    are_all_here && members.check_writable().is_ok() && !cx.findings().has_loss()
}

/// Takes up the entries that an earlier opening on this machine could not save.
pub fn take_up_unsaved(cx: &Context) {
    let (Some(path), mut bytes) = (&cx.options().unsaved_history, Vec::new()) else { return };
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    if file.and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)).is_ok() {
        let sealed: Vec<Vec<u8>> = wire::decode(&bytes).unwrap_or_default();
        cx.store().history.add(sealed.iter().filter_map(|sealed| Note::open(cx.pool(), sealed)));
    }
}

fn write_unsaved(cx: &Context, path: &Path) -> io::Result<()> {
    let sealed: Vec<Vec<u8>> = cx.store().history.unsaved().iter().map(|note| note.seal(cx.pool())).collect();
    if sealed.is_empty() {
        return std::fs::remove_file(path)
            .or_else(|error| (error.kind() == ErrorKind::NotFound).then_some(()).ok_or(error));
    }
    let new = path.with_extension("new");
    let mut file = File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .custom_flags(libc::O_NONBLOCK)
        .open(&new)?;
    file.write_all(&wire::encode(&sealed)).and_then(|()| std::fs::rename(new, path))
}

/// Sees to the unsaved entries while the pool is open.
#[derive(Default)]
pub struct Keeper {
    /// The changes of the unsaved entries that the file has.
    written: u64,
    has_warned: bool,
    /// Since when an entry has waited that is worth a commit.
    waiting_since: Option<Instant>,
    /// The last commit that was not the history's own, which must not keep the drives awake.
    woken_at: Option<Instant>,
    own_commit_at: Option<Instant>,
    /// When the used space was last noted, and what it was.
    last_space: Option<(Instant, u64)>,
}

impl Keeper {
    pub fn step(&mut self, cx: &Context) {
        self.note_the_space(cx);
        self.update_the_file(cx);
        if self.is_a_save_due(cx) {
            self.save_if_awake(cx);
        }
    }

    /// Commits the unsaved entries, if the pool is whole and something else has just woken its drives.
    pub fn save_if_awake(&mut self, cx: &Context) {
        let commits = &cx.pool().commits;
        if commits.committed_at() != self.own_commit_at {
            self.woken_at = commits.committed_at();
        }
        if self.woken_at.is_some_and(|at| clock::since(at) < AWAKE) && is_whole(cx) {
            cx.store()
                .committer
                .save_the_history()
                .unwrap_or_else(|error| log::debug!("cannot save the history: {error}"));
            self.own_commit_at = commits.committed_at();
        }
    }

    fn is_a_save_due(&mut self, cx: &Context) -> bool {
        let has_news = cx.store().history.has_unsaved(|note| !CAN_WAIT.contains(&&note.kind[..]));
        self.waiting_since = has_news.then(|| self.waiting_since.unwrap_or_else(clock::now));
        self.waiting_since.is_some_and(|since| clock::since(since) >= SAVE_AFTER)
    }

    fn note_the_space(&mut self, cx: &Context) {
        let [used, free] = space(cx);
        let (noted_at, noted) = *self.last_space.get_or_insert((clock::now(), used));
        // A bucket has no end, so the pool's own size counts too.
        let step = used.saturating_add(free.min(used.max(noted).saturating_mul(10))) / 100;
        if clock::since(noted_at) >= SPACE_EVERY && used.abs_diff(noted) > step {
            note(cx, "space", &format!("{} are used, and {} free.", size(used), size(free)));
            self.last_space = Some((clock::now(), used));
        }
    }

    pub fn update_the_file(&mut self, cx: &Context) {
        let changes = cx.store().history.changes();
        let is_due = is_kept(cx) && std::mem::replace(&mut self.written, changes) != changes;
        if let Some(path) = cx.options().unsaved_history.as_ref().filter(|_| is_due)
            && let Err(error) = write_unsaved(cx, path)
            && !std::mem::replace(&mut self.has_warned, true)
        {
            log::info!("cannot keep the newest entries of the history in {}: {}", shown(path), reason(&error));
        }
    }
}
