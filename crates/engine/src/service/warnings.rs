//! What the owner should see to, whatever the pool's state. While there is any such thing, `status` never says that
//! there is nothing to do. Commands are named as in [`advice`](super::advice).

use super::Service;
use super::advice::paths_of;
use super::shared_drives::SharedDrives;
use crate::backing::is_url;
use crate::base::names::{quoted, shown};
use crate::base::text::counted;
use crate::pool::{BackingReport, BackingState, Duty, Roster};

/// A power cut may tear a root, and a network may drop a request. This many errors have another cause.
const MANY_ERRORS: u64 = 5;

impl Service {
    /// Each is one or more whole sentences.
    pub(super) fn warnings(&self, roster: &Roster, backings: &[BackingReport], shared: &SharedDrives) -> Vec<String> {
        let mut warnings = self.options.recognition.warnings();
        warnings.extend(self.about_liars(roster));
        warnings.extend(self.about_salvage(roster));
        warnings.extend(backings.iter().filter_map(|backing| self.about_errors(backing)));
        warnings.extend(backings.iter().filter_map(|backing| self.about_a_kept_copy(backing)));
        warnings.extend(self.about_spares(roster, backings));
        warnings
            .extend(shared.groups.iter().filter(|_| !shared.is_a_trial).map(|group| self.about_a_shared_drive(group)));
        warnings
    }

    /// For a command that only a mount for writing takes.
    fn on_a_mount(&self, verb: &str, operands: &str) -> String {
        if self.options.mountpoint.is_some() && self.pool().may_commit() {
            self.command(verb, operands)
        } else {
            format!("`regenfs {verb} MOUNTPOINT {operands}` on a mount for writing")
        }
    }

    fn about_liars(&self, roster: &Roster) -> Option<String> {
        let (liars, k) = (self.pool().settings().liars, roster.params.k());
        let here = (self.pool().members.worth_waiting_for() & roster.holders()).len();
        (k..k + liars).contains(&here).then(|| {
            format!(
                "Under --liars {liars} the pool needs {} backings, and {here} are here; those would do for a mount without that flag.",
                k + liars
            )
        })
    }

    fn about_salvage(&self, roster: &Roster) -> Option<String> {
        let waiting =
            if roster.is_reshaping() || roster.is_rotating() { ", and the rewriting of its data waits" } else { "" };
        roster.awaits_acceptance().then(|| {
            format!(
                "All that the pool held before its salvage is still kept, so deleting old files frees nothing{waiting}. {}",
                self.how_to_accept()
            )
        })
    }

    fn about_errors(&self, backing: &BackingReport) -> Option<String> {
        let errors = backing.member.errors().saturating_sub(backing.member.errors_cleared);
        let is_in_use = backing.member.duty == Duty::Active && backing.state != BackingState::Missing;
        (is_in_use && errors >= MANY_ERRORS ).then(|| {
            format!(
                "{} has had {errors} damaged files or I/O errors, so check its drive and its cable. {} puts in a new one, and {} forgets the errors.",
                shown(&backing.path),
                self.on_a_mount("replace", &format!("{} NEW_DIRECTORY", quoted(&backing.path))),
                self.on_a_mount("clear", &quoted(&backing.path)),
            )
        })
    }

    fn about_a_kept_copy(&self, backing: &BackingReport) -> Option<String> {
        backing.is_a_kept_copy().then(|| {
let members = &self.pool().members;
let dead = (members.roster().active() - members.readable()).iter().next().filter(|_| !members.has_quorum());
// Only a replacement works without a quorum.
let back_to_work = match dead.map(|dead| quoted(members.roster().members[&dead].place.path())) {
    Some(dead) => self.on_a_mount("replace", &format!("{dead} {}", quoted(&backing.path))),
    None => self.on_a_mount("add", &quoted(&backing.path)),
};
            format!(
                "{} was replaced while it was away, so that copy off site is no longer kept up to date; it is left as it was. {back_to_work} puts it back to work, and {} forgets it.",
                shown(&backing.path),
                self.on_a_mount("remove", &quoted(&backing.path)),
            )
        })
    }

    /// A backing whose place was taken for its absence counts as a spare too.
    fn about_spares(&self, roster: &Roster, backings: &[BackingReport]) -> Vec<String> {
        let about = |id| {
            let (path, problem) = match backings.iter().find(|backing| backing.id == id) {
                Some(backing) if backing.state == BackingState::Missing => (backing.path.clone(), "is missing"),
                Some(backing) if backing.state == BackingState::Failing => (backing.path.clone(), "is failing"),
                // A pattern leaves out a spare that has died. A command on backings need not be given any.
                None if self.options.mountpoint.is_some() => {
                    (roster.members[&id].place.path(), "is not among the given paths")
                }
                _ => return None,
            };
            Some(format!(
                "{} {problem}, so it {} cannot stand in for another. If it is dead, {} forgets it, and {} gives the pool a new spare.",
                shown(&path),
                if is_url(&path) { "holds no current copy off site, and" } else { "holds no data, and" },
                self.on_a_mount("remove", &quoted(&path)),
                self.on_a_mount("add --spare", "NEW_DIRECTORY"),
            ))
        };
        roster.spares().iter().filter_map(about).collect()
    }

    fn about_a_shared_drive(&self, group: &[&BackingReport]) -> String {
        format!(
            "These {} share one drive, and would be lost together: {}. {} moves one to a drive of its own.",
            counted(group.len(), "backing"),
            paths_of(group.iter().copied()),
            self.on_a_mount("replace", &format!("{} NEW_DIRECTORY", quoted(&group[group.len() - 1].path))),
        )
    }
}
