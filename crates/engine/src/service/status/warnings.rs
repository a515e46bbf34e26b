//! What the owner should see to, whatever the pool's state. While there is any such thing, `status` never says that
//! there is nothing to do. Commands are named as in [`advice`](super::advice).

use super::advice::{command, how_to_accept, paths_of, repair_for_writing, salvage_commands};
use super::shared_drives::SharedDrives;
use crate::backing::is_url;
use crate::base::clock::local_time;
use crate::base::names::{quoted, shown};
use crate::base::smart::Verdict;
use crate::base::text::counted;
use crate::pool::{BackingReport, BackingState, Duty, Roster};
use crate::service::context::Context;
use crate::service::report::{Health, Status};

/// A power cut may tear a root, and a network may drop a request. This many errors have another cause.
const MANY_ERRORS: u64 = 5;

/// Each is one or more whole sentences.
pub fn warnings(
    cx: &Context,
    roster: &Roster,
    backings: &[BackingReport],
    shared: &SharedDrives,
    needs_salvage: bool,
) -> Vec<String> {
    let mut warnings = cx.options().recognition.warnings();
    warnings.extend(about_liars(cx, roster));
    warnings.extend(about_salvage(cx, roster));
    warnings.extend(roster.doubts_the_books.then(|| about_the_books(cx, needs_salvage)));
    warnings.extend(backings.iter().filter_map(|backing| about_errors(cx, backing)));
    warnings.extend(backings.iter().filter_map(|backing| about_smart(cx, backing)));
    warnings.extend(about_a_stopped_scrub(cx, roster));
    warnings.extend(backings.iter().filter_map(|backing| about_a_kept_copy(cx, backing)));
    warnings.extend(about_spares(cx, roster, backings));
    warnings.extend(shared.groups.iter().filter(|_| !shared.is_a_trial).map(|group| about_a_shared_drive(cx, group)));
    warnings
}

/// For a command that only a mount for writing takes.
fn on_a_mount(cx: &Context, verb: &str, operands: &str) -> String {
    if cx.options().mountpoint.is_some() && cx.pool().may_commit() {
        command(cx, verb, operands)
    } else {
        format!("`regenfs {verb} MOUNTPOINT {operands}` on a mount for writing")
    }
}

fn about_liars(cx: &Context, roster: &Roster) -> Option<String> {
    let (liars, k) = (cx.pool().settings().liars, roster.params.k());
    let here = (cx.pool().members.worth_waiting_for() & roster.holders()).len();
    (k..k + liars).contains(&here).then(|| {
        format!(
            "Under --liars {liars} the pool needs {} backings, and {here} are here; those would do for a mount without that flag.",
            k + liars
        )
    })
}

fn about_salvage(cx: &Context, roster: &Roster) -> Option<String> {
    let waiting =
        if roster.is_reshaping() || roster.is_rotating() { ", and the rewriting of its data waits" } else { "" };
    roster.awaits_acceptance().then(|| {
        format!(
            "All that the pool held before its salvage is still kept, so deleting old files frees nothing{waiting}. {}",
            how_to_accept(cx)
        )
    })
}

fn about_the_books(cx: &Context, needs_salvage: bool) -> String {
    let cure = if needs_salvage { salvage_commands(cx, "unmount") } else { repair_for_writing(cx) };
    let check = command(cx, "check", "");
    format!(
        "The pool's own records were found not to add up, so nothing is freed or rewritten; {check} says what is wrong. To mend them: {cure}."
    )
}

fn about_errors(cx: &Context, backing: &BackingReport) -> Option<String> {
    let errors = backing.member.errors_since_clear();
    let is_in_use = backing.member.duty == Duty::Active && backing.state != BackingState::Missing;
    (is_in_use && errors >= MANY_ERRORS).then(|| {
        format!(
            "{} has had {errors} damaged files or I/O errors, so check its drive{} and its cable. {} puts in a new one, and {} forgets the errors.",
            shown(&backing.path),
            backing.which_drive(),
            on_a_mount(cx, "replace", &format!("{} NEW_DIRECTORY", quoted(&backing.path))),
            on_a_mount(cx, "clear", &quoted(&backing.path)),
        )
    })
}

fn about_smart(cx: &Context, backing: &BackingReport) -> Option<String> {
    (backing.smart_verdict() == Some(Verdict::Failed)).then(|| {
        let replace = on_a_mount(cx, "replace", &format!("{} NEW_DIRECTORY", quoted(&backing.path)));
        let (path, drive) = (shown(&backing.path), backing.which_drive());
        format!("The drive of {path}{drive} says through SMART that it is failing; {replace} puts in a new one.")
    })
}

fn about_a_stopped_scrub(cx: &Context, roster: &Roster) -> Option<String> {
    let time = local_time(roster.chores.scrub_again_at.filter(|_| roster.chores.scrub_from.is_none())?);
    Some(format!(
        "A scrub that the pool needs was stopped, and is due again at {time}; {} runs it now.",
        command(cx, "scrub", "")
    ))
}

pub fn about_sites(cx: &Context, status: &Status, roster: &Roster) -> Option<String> {
    let (can_lose, at_best) = status.can_lose_sites.zip(status.can_lose_sites_at_best)?;
    let missed = cx.pool().members.missed_for_their_sites();
    let mut paths = missed.iter().filter_map(|member| Some(roster.members.get(&member)?.place.path())).peekable();
    if let Some(first) = paths.peek().map(quoted) {
        return Some(format!(
            "Fewer whole sites may be lost than before, since the shards of {} went to other sites. They move back when it returns. If it is dead, wait for the repair's end; {} then gives its site a new backing.",
            paths.map(shown).collect::<Vec<_>>().join(" and "),
            on_a_mount(cx, "replace", &format!("{first} NEW_DIRECTORY")),
        ));
    }
    (status.state == Health::Healthy && can_lose < at_best).then(|| {
        format!(
            "Only {} may be lost, and not {at_best}, until the shards are spread over the sites. A mount does that by itself, if each site has room.",
            counted(can_lose, "whole site")
        )
    })
}

pub fn about_the_hook(cx: &Context, failure: &str) -> String {
    let test = command(cx, "event test", "");
    format!("The command of --on-event has failed, so you may miss alerts: {failure}. {test} shows its output.")
}

fn about_a_kept_copy(cx: &Context, backing: &BackingReport) -> Option<String> {
    backing.is_a_kept_copy().then(|| {
let members = &cx.pool().members;
let dead = (members.roster().active() - members.readable()).iter().next().filter(|_| !members.has_quorum());
// Only a replacement works without a quorum.
let back_to_work = match dead.map(|dead| quoted(members.roster().members[&dead].place.path())) {
Some(dead) => on_a_mount(cx, "replace", &format!("{dead} {}", quoted(&backing.path))),
None => on_a_mount(cx, "add", &quoted(&backing.path)),
};
        format!(
            "{} was replaced while it was away, so that copy off site is no longer kept up to date; it is left as it was. {back_to_work} puts it back to work, and {} forgets it.",
            shown(&backing.path),
            on_a_mount(cx, "remove", &quoted(&backing.path)),
        )
    })
}

/// A backing whose place was taken for its absence counts as a spare too.
fn about_spares(cx: &Context, roster: &Roster, backings: &[BackingReport]) -> Vec<String> {
    let about = |id| {
        let (path, problem) = match backings.iter().find(|backing| backing.id == id) {
            Some(backing) if backing.state == BackingState::Missing => (backing.path.clone(), "is missing"),
            Some(backing) if backing.state == BackingState::Failing => (backing.path.clone(), "is failing"),
            // A pattern leaves out a spare that has died. A command on backings need not be given any.
            None if cx.options().mountpoint.is_some() => {
                (roster.members[&id].place.path(), "is not among the given paths")
            }
            _ => return None,
        };
        Some(format!(
            "{} {problem}, so it {} cannot stand in for another. If it is dead, {} forgets it, and {} gives the pool a new spare.",
            shown(&path),
            if is_url(&path) { "holds no current copy off site, and" } else { "holds no data, and" },
            on_a_mount(cx, "remove", &quoted(&path)),
            on_a_mount(cx, "add --spare", "NEW_DIRECTORY"),
        ))
    };
    roster.spares().iter().filter_map(about).collect()
}

fn about_a_shared_drive(cx: &Context, group: &[&BackingReport]) -> String {
    format!(
        "These {} share one drive, and would be lost together: {}. {} moves one to a drive of its own.",
        counted(group.len(), "backing"),
        paths_of(group.iter().copied()),
        on_a_mount(cx, "replace", &format!("{} NEW_DIRECTORY", quoted(&group[group.len() - 1].path))),
    )
}
