//! The events that follow from two looks at a pool: what has changed between them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::event::{Event, EventKind};
use crate::base::clock;
use crate::base::names::{printable, shown};
use crate::base::text::counted;
use crate::pool::BackingState;
use crate::service::report::{Backing, Health, Status, word};

/// The pause after an event about rising errors starts at the first, and grows fourfold up to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(86_400)];

/// What the owner knows of a backing's errors.
struct Told {
    errors: u64,
    quiet_until: Instant,
    pause: Duration,
}

#[derive(Default)]
pub struct Changes {
    errors: BTreeMap<PathBuf, Told>,
}

fn errors_of(backing: &Backing) -> u64 {
    backing.corrupt_total.saturating_add(backing.io_errors_total)
}

fn shows_its_first_damage(backing: &Backing, old: Option<&Backing>) -> bool {
    backing.corrupt_found > 0 && old.is_none_or(|old| old.corrupt_found == 0)
}

/// `old` is the same backing at the last look. One that starts out well is no event.
fn change_of(backing: &Backing, old: Option<&Backing>) -> Option<Event> {
    let well = if backing.state == BackingState::Spare { backing.state } else { BackingState::Ok };
    let note = if backing.note.is_empty() { String::new() } else { format!(": {}", printable(&backing.note)) };
    let shows_damage = shows_its_first_damage(backing, old);
    if old.map_or(well, |old| old.state) != backing.state {
        let has_failed = matches!(backing.state, BackingState::Missing | BackingState::Failing);
        let (kind, what) = match backing.state {
            _ if backing.spare && has_failed => {
                (EventKind::SpareFailed, format!("a spare, and is {}", word(backing.state)))
            }
            BackingState::Spare => (EventKind::Backing, "a spare".to_owned()),
            state => (EventKind::Backing, word(state)),
        };
        let damage = if shows_damage { " It has shown damage." } else { "" };
        return Some(Event::about(backing, kind, format!("{} is {what}{note}.{damage}", shown(&backing.path))));
    }
    let files = counted(backing.corrupt_found as usize, "file");
    shows_damage.then(|| {
        Event::about(backing, EventKind::Backing, format!("{} has shown damage, in {files}.", shown(&backing.path)))
    })
}

impl Changes {
    /// `has_an_event` says that the owner hears of these errors anyway.
    fn rising_errors(&mut self, backing: &Backing, has_an_event: bool) -> Option<Event> {
        let (errors, now) = (errors_of(backing), clock::now());
        let first = Told { errors, quiet_until: now, pause: PAUSES[0] };
        let told = self.errors.entry(backing.path.0.clone()).or_insert(first);
        if has_an_event || errors < told.errors {
            told.errors = errors;
        }
        if backing.errors_since_clear == Some(0) {
            *told = Told { errors, quiet_until: now, pause: PAUSES[0] };
        }
        if errors == told.errors || now < told.quiet_until {
            return None;
        }
        let more = counted((errors - told.errors) as usize, "more error");
        *told = Told { errors, quiet_until: now + told.pause, pause: (4 * told.pause).min(PAUSES[1]) };
        let news =
            format!("{} has had {more}, and {errors} in all, so check its drive and its cable.", shown(&backing.path));
        Some(Event::about(backing, EventKind::ErrorsRising, news))
    }

    /// A change of the pool's state has an event of its own only if no other says so.
    pub fn between(&mut self, last: Option<&Status>, status: &Status) -> Vec<Event> {
        let (mut events, mut errors) = (Vec::new(), Vec::new());
        self.errors.retain(|path, _| status.backings.iter().any(|backing| backing.path.0 == *path));
        for backing in status.backings_by_path() {
            let old = last.and_then(|last| last.backings_by_path().find(|old| old.path == backing.path));
            events.extend(change_of(backing, old));
            errors.extend(self.rising_errors(backing, shows_its_first_damage(backing, old)));
        }
        let (was_lost, files_before) = last.map_or((false, 0), |last| (last.data_lost, last.lost_files.len()));
        if status.data_lost && (!was_lost || files_before < status.lost_files.len()) {
            let files = Some(status.lost_files.len()).filter(|&count| count > 0);
            let files = files.map(|count| format!(", in at least {}", counted(count, "file"))).unwrap_or_default();
            events.push(Event::new(EventKind::DataLost, format!("Data is lost or out of reach{files}.")));
        }
        if last.is_none() && status.rolled_back {
            events.push(Event::new(EventKind::RolledBack, "The pool is older than this machine has seen it.".into()));
        }
        if let Some((before, now)) =
            last.and_then(|last| last.can_lose_sites_at_best.zip(status.can_lose_sites_at_best))
            && now < before
        {
            let news = format!(
                "Even once it is whole, the pool can now lose {}, and no longer {before}.",
                counted(now, "site")
            );
            events.push(Event::new(EventKind::State, news));
        }
        let has_changed =
            last.map_or(Health::Healthy, |last| last.state) != status.state || (was_lost && !status.data_lost);
        if has_changed {
            let news = format!("The pool is {}.", word(status.state));
            match events.last_mut() {
                Some(event) => event.news += &format!(" {news}"),
                None => events.push(Event::new(EventKind::State, news)),
            }
        }
        events.extend(errors);
        events
    }
}
