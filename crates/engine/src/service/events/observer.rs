//! Looks at a pool again and again, and decides what its owner is told.

use std::collections::BTreeMap;
use std::time::Duration;

use super::changes::Changes;
use super::event::{Event, EventKind};
use super::problems::{Problems, problems};
use super::repairs::note_the_end_of_a_repair;
use crate::base::clock;
use crate::service::context::Context;
use crate::service::history::note;
use crate::service::report::{Health, Status, word};
use crate::service::status::status;

const DAY: Duration = Duration::from_secs(86_400);
/// Trouble that has had no event, such as a warning, is told after this long. The machine may not stay on for a day.
const UNTOLD_TROUBLE: Duration = Duration::from_secs(600);
/// A problem that keeps ending and beginning is told at most so often in a day.
const MOST_IN_A_DAY: usize = 3;

/// A time on the wall clock, which goes on while the machine sleeps.
#[derive(Clone, Copy)]
struct Since(u64);

impl Since {
    fn now() -> Since {
        Since(clock::unix_time())
    }

    /// A clock that is set back by as much counts too, so that it silences nothing for long.
    fn has_been(self, time: Duration) -> bool {
        clock::unix_time().abs_diff(self.0) >= time.as_secs().max(1)
    }
}

#[derive(Default)]
pub struct Observer {
    last: Option<Status>,
    changes: Changes,
    /// The problems of the last look.
    open: Problems,
    /// When each kind of problem was told, within the last day.
    told: BTreeMap<EventKind, Vec<Since>>,
    refusals: u64,
    /// While there is trouble: the next reminder comes so long after that time.
    reminder: Option<(Since, Duration)>,
    last_heartbeat: Option<Since>,
}

impl Observer {
    /// Logs, notes and sends what is new since the last look, and returns that.
    pub fn look(&mut self, cx: &Context) -> Vec<Event> {
        if !cx.findings().rounds.has_begun() {
            return Vec::new();
        }
        let (status, last) = (status(cx), self.last.take());
        note_the_end_of_a_repair(cx, &status);
        let mut events = self.changes.between(last.as_ref(), &status);
        if cx.options().mountpoint.is_some() {
            events.extend(self.new_problems(cx, &status));
        }
        events.iter().for_each(|event| note(cx, &word(event.kind), &event.news));
        // The scrub has made its own entry in the history.
        events.extend(cx.findings().scrub.take_bad_news().map(|news| Event::new(EventKind::ScrubDamage, news)));
        events.extend(self.reminder_or_heartbeat(cx, &status, !events.is_empty()));

        let before = last.map_or(Health::Healthy, |last| last.state);
        for event in &events {
            if event.kind != EventKind::Heartbeat {
                log::info!("{} {}", event.news, status.summary);
            }
            cx.hook().inspect(|hook| hook.send(event.variables(&status, before), event.kind.urgency()));
        }
        self.last = Some(status);
        events
    }

    /// A problem that ends is no event, and neither is a full pool that now is only low on space.
    fn new_problems(&mut self, cx: &Context, status: &Status) -> Vec<Event> {
        let refusals = cx.fs().refusals();
        let now = problems(cx, status, std::mem::replace(&mut self.refusals, refusals) != refusals);
        let (before, mut events) = (std::mem::replace(&mut self.open, now), Vec::new());
        for (&kind, news) in &self.open {
            let is_known =
                before.contains_key(&kind) || (kind == EventKind::SpaceLow && before.contains_key(&EventKind::Full));
            let told = self.told.entry(kind).or_default();
            told.retain(|time| !time.has_been(DAY));
            if !is_known && told.len() < MOST_IN_A_DAY {
                told.push(Since::now());
                events.push(Event::new(kind, news.clone()));
            }
        }
        events
    }

    fn reminder_or_heartbeat(&mut self, cx: &Context, status: &Status, has_told: bool) -> Option<Event> {
        // A hook that fails is no news to itself.
        let has_warnings = status.warnings.len() > usize::from(status.hook_failure.is_some());
        if status.exit_code() == 0 && !has_warnings && self.open.is_empty() {
            self.reminder = None;
            let is_due = |every: &Duration| self.last_heartbeat.is_none_or(|last| last.has_been(*every));
            cx.options().heartbeat.filter(is_due)?;
            self.last_heartbeat = Some(Since::now());
            return Some(Event::new(EventKind::Heartbeat, "All is well.".into()));
        }
        let (since, wait) = self.reminder.get_or_insert((Since::now(), UNTOLD_TROUBLE));
        if has_told {
            *wait = DAY;
        }
        since.has_been(*wait).then(|| {
            (*since, *wait) = (Since::now(), DAY);
            let problems: String = self.open.values().map(|news| format!(" {news}")).collect();
            Event::new(
                EventKind::Reminder,
                format!("The pool still needs a look, and is {}.{problems}", word(status.state)),
            )
        })
    }
}
