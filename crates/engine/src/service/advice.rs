//! What the owner is told: whether the data is safe, and what to do next.
//!
//! A command in backquotes can be pasted, works in the state that it is named in, and destroys
//! nothing. Only words in capitals are left for the owner to fill in.

use std::path::PathBuf;
use std::time::Duration;

use super::board::Stopped;
use super::{Health, Service, Status};
use crate::base::error::Error;
use crate::base::names::{quoted, quoted_list, shown};
use crate::base::text::{counted, size};
use crate::code::{self, Params};
use crate::pool::{BackingReport, BackingState, Duty, how_to_get_permission, reserve_of};
use crate::store::AtRisk;

/// A pool counts as full with less free than this, or than a thousandth of what it holds.
const NEARLY_NOTHING: u64 = 2 << 20;

pub fn describe_loss(AtRisk { age, bytes }: AtRisk) -> String {
    let age = humantime::format_duration(Duration::from_secs(age.as_secs() + 1));
    format!("the changes of the last {age}, with {} of data", size(bytes))
}

fn is_down(backing: &&BackingReport) -> bool {
    backing.member.duty == Duty::Active && matches!(backing.state, BackingState::Missing | BackingState::Failing)
}

pub(super) fn paths_of<'a>(backings: impl IntoIterator<Item = &'a BackingReport>) -> String {
    backings.into_iter().map(|backing| shown(&backing.path)).collect::<Vec<_>>().join(", ")
}

impl Service {
    /// A command on this pool, in backquotes. `operands` follow the pool.
    pub(super) fn command(&self, verb: &str, operands: &str) -> String {
        let pool = self.options.mountpoint.as_ref().map_or_else(|| quoted_list(self.pool().members.paths()), quoted);
        format!("`{}`", format!("regenfs {verb} {pool} {operands}").trim_end())
    }

    pub(super) fn reshape_command(&self, params: Params) -> String {
        let mountpoint = self.options.mountpoint.as_ref().map_or_else(|| "MOUNTPOINT".into(), quoted);
        format!("`regenfs reshape {} {mountpoint}`", code::flags(params, self.pool().members.roster().active().len()))
    }

    /// A refusal that the pool's state explains, with the way out of that state.
    pub(super) fn refusal(&self, error: Error) -> Error {
        Error::with_exit_code(error.exit_code(), format!("{error}\n{} Nothing was changed.", self.status().summary))
    }

    /// `stopped` says that maintenance has work left which it cannot do. More `backings_can_go` than `status` says if
    /// some share a drive.
    pub(super) fn summary(
        &self,
        status: &Status,
        backings: &[BackingReport],
        stopped: Option<Stopped>,
        has_lost_metadata: bool,
        backings_can_go: usize,
    ) -> String {
        let unit = if backings_can_go > status.can_lose { "drive" } else { "backing" };
        let margin = match status.can_lose {
            0 => format!("no further {unit} may be lost"),
            count if status.state == Health::Healthy => format!("any {} may be lost", counted(count, unit)),
            count => format!("any {} may be lost", counted(count, &format!("more {unit}"))),
        };
        let denied: Vec<PathBuf> = backings
            .iter()
            .filter(|backing| is_down(backing) && backing.is_denied())
            .map(|backing| backing.path.clone())
            .collect();
        let gone = self.pool().members.gone();
        let can_take_in = |backing: &&BackingReport| backing.is_unlisted() && !gone.contains(backing.id);
        let unlisted: Vec<&BackingReport> = backings.iter().filter(is_down).filter(can_take_in).collect();
        let is_full = status.bytes_free < NEARLY_NOTHING.max(status.bytes_used / 1000);
        let summary = match status.state {
            _ if self.pool().members.is_outdated() => self.after_takeover(),
            _ if !denied.is_empty() => format!(
"Permission is denied for files in {}, which is no damage; {}, and then {}.",
counted(denied.len(), "backing"),
how_to_get_permission(&denied),
self.command("repair", "")
),
Health::Unavailable if unlisted.is_empty() => {
                "Too few backings are here to read your data; attach the missing ones, and nothing is lost.".into()
            }
            Health::Unavailable => format!("Too few backings are here to read your data; {}.", self.take_in(&unlisted)),
            Health::ReadOnly if self.fs.store().is_blocked() => format!(
                "Nothing can be changed, since some of the pool's own records cannot be read; attach any missing backings. If none is missing, copy the files that you changed last out of the mount. Then, {}.",
                self.salvage_commands("unmount --force")
            ),
            Health::ReadOnly if matches!(self.fs.store().commit_failure(), Some(Error::Full)) && self.pool().members.has_quorum() => {
"The last changes cannot be saved, since the backings have no room even for that; delete other programs' files on them, or make them larger. Keep the pool mounted: it then goes on by itself.".into()
}
_ if status.data_lost && !unlisted.is_empty() => {
                format!("Some data cannot be read; {}.", self.take_in(&unlisted))
            }
            _ if status.data_lost && !self.pool().keys().is_full() => format!(
                "Some data cannot be read; attach any missing backings. If none is missing, {} with the passphrase names the files.",
                self.command("scrub", "")
            ),
            _ if status.data_lost && has_lost_metadata => format!(
                "Some data cannot be read, and neither can some of the pool's own records; attach any missing backings. If none is missing, {}.",
                self.salvage_commands("unmount")
            ),
            _ if !status.lost_files.is_empty() => format!(
                "Some data cannot be read, in {}{}; attach any missing backings. If none is missing, delete what is lost, or restore it from elsewhere. All other files are readable as far as is known.",
                if status.lost_files.len() < 1000 { "" } else { "at least " },
                counted(status.lost_files.len(), "file")
            ),
            _ if status.data_lost => format!(
                "Some data cannot be read; attach any missing backings, then run {} to name the files.",
                self.command("scrub", "")
            ),
            Health::Healthy if is_full && status.snapshots > 0 => {
                format!("Your data is safe, and {margin}; but the pool is full.")
            }
            Health::Healthy if is_full => {
                format!(
                    "Your data is safe, and {margin}; but the pool is full, so delete files, or add or replace backings."
                )
            }
            Health::Healthy if status.comparing => format!(
                "Your data is safe, and {margin}, as far as is known; comparing the backings with what they should hold has not finished."
            ),
            Health::Healthy if !status.warnings.is_empty() => format!("Your data is safe, and {margin}."),
Health::Healthy => format!("Your data is safe, and {margin}; there is nothing to do."),
Health::Repairing if !backings.iter().any(|backing| is_down(&backing)) => {
                format!("Your data is readable, and {margin}; shards are being rebuilt or moved, so just wait.")
            }
            Health::ReadOnly if self.pool().members.is_conversion_blocked() => format!(
                "Your data is readable, but changing it takes the conversion to format 2, for which too many backings are missing; {}. If they are dead and not in use elsewhere, {} converts it without them.",
                if unlisted.is_empty() {
                    format!("attach {}", paths_of(backings.iter().filter(is_down)))
                } else {
                    self.take_in(&unlisted)
                },
                self.repair_for_writing()
            ),
            Health::ReadOnly => {
                format!("Your data is readable but cannot be changed; {}.", self.way_out(backings, &unlisted, None))
            }
            Health::Repairing => format!(
"Your data is readable, and {margin}; shards are being rebuilt or moved, but {}.",
self.way_out(backings, &unlisted, stopped)
),
Health::Degraded => {
                format!("Your data is readable, and {margin}; {}.", self.way_out(backings, &unlisted, stopped))
            }
        };
        summary + &self.about_snapshots(status, is_full)
    }

    fn about_snapshots(&self, status: &Status, is_full: bool) -> String {
        match status.snapshots {
            0 => String::new(),
            _ if status.data_lost && status.state != Health::Unavailable => {
                " A loss that snapshots share lasts until they are deleted too.".into()
            }
            _ if is_full => format!(
                " Snapshots hold {} of the space, and keep what is deleted; {} says what deleting each would free.",
                size(status.bytes_snapshots),
                self.command("snapshot list", "")
            ),
            _ => String::new(),
        }
    }

    fn salvage_commands(&self, unmount: &str) -> String {
        let first = self.options.mountpoint.as_ref().map(|_| format!("after {}, ", self.command(unmount, "")));
        let backings = quoted_list(self.pool().members.paths());
        format!(
            "{}`regenfs export --salvage --to DIRECTORY {backings}` saves all that is left, and `regenfs repair --salvage {backings}` mends the pool in place",
            first.unwrap_or_default()
        )
    }

    /// A read-only mount has to end first.
    fn repair_for_writing(&self) -> String {
        if self.options.mountpoint.is_some() && self.pool().settings().read_only {
            return format!(
                "after {}, `regenfs repair {}`",
                self.command("unmount", ""),
                quoted_list(self.pool().members.paths())
            );
        }
        self.command("repair", "")
    }

    fn after_takeover(&self) -> String {
        let state = "The backings hold later commits than this mount, which can change nothing more";
        match (&self.options.mountpoint, self.fs.store().at_risk()) {
            (None, _) => format!("{state}; the pool is in use on another machine."),
            (Some(_), None) => format!(
                "{state}; run {}, and mount the pool again unless another machine uses it.",
                self.command("unmount", "")
            ),
            (Some(_), Some(_)) => format!(
                "{state}; copy the files that you changed last out of it, and then run {}.",
                self.command("unmount --force", "")
            ),
        }
    }

    fn take_in(&self, unlisted: &[&BackingReport]) -> String {
        let names = paths_of(unlisted.iter().copied());
        if self.options.mountpoint.is_none() {
            let all = quoted_list(unlisted.iter().map(|backing| &backing.path));
            return format!("the list leaves out {names}, so run {}", self.command("status", &all));
        }
        let first = self.command("add", &quoted(&unlisted[0].path));
        format!("the mount was not told of {names}, so run {first}, and mend the list that you mount with")
    }

    fn way_out(&self, backings: &[BackingReport], unlisted: &[&BackingReport], stopped: Option<Stopped>) -> String {
        let down: Vec<&BackingReport> = backings.iter().filter(is_down).collect();
        let spares =
            backings.iter().filter(|backing| backing.state == BackingState::Spare && !backing.is_a_kept_copy()).count();
        let (is_mounted, repair) = (self.options.mountpoint.is_some(), self.command("repair", ""));
        let are_down = format!(
            "{} {} missing or failing",
            counted(down.len(), "backing"),
            if down.len() == 1 { "is" } else { "are" }
        );
        let attach = if down.len() == 1 { "attach it" } else { "attach them" };
        if !unlisted.is_empty() {
            self.take_in(unlisted)
        } else if is_mounted && self.pool().settings().read_only {
            format!(
                "attach what is missing; a read-only mount repairs nothing, so run {} and mount it for writing",
                self.command("unmount", "")
            )
        } else if down.is_empty() && self.pool().settings().read_only {
            format!("{repair} brings the backings up to date")
        } else if !self.pool().keys().is_full() {
            let first = if down.is_empty() {
                String::new()
            } else {
                format!("{are_down}, so {attach}, or put an empty drive in the same place and repair again; ")
            };
            format!("{first}to move shards to other backings, {repair} needs the passphrase")
        } else if down.is_empty() {
            self.what_has_stopped(backings, stopped)
        } else if down.iter().all(|backing| backing.is_changing()) {
            format!(
                "something else is changing the files in {}; once that has ended, what is missing there is rebuilt, and {repair} waits for it",
                paths_of(down)
            )
        } else if (1..down.len()).contains(&spares) && is_mounted {
            format!(
                "{are_down}, and the pool has only {}, so {attach}, or run {repair} to use what it has, and give it more with {}",
                counted(spares, "spare"),
                self.command("add --spare", "NEW_DIRECTORY")
            )
        } else if spares > 0 && is_mounted && self.pool().members.has_quorum() {
            format!("{are_down}, and a spare will take over unless it returns ({repair} does it now)")
        } else if spares > 0 {
            format!("{are_down}, so {attach}, or let a spare take over with {repair}")
        } else if is_mounted {
            let replace = self.command("replace", &format!("{} NEW_DIRECTORY", quoted(&down[0].path)));
            let without =
                self.way_to_do_without(down[0]).map(|step| format!(". If it is dead and no drive can be had, {step}"));
            let mut steps = format!("{attach}, or put in a new drive with {replace}{}", without.unwrap_or_default());
            if down[0].is_unlisted() {
                steps += &format!(". Once it is attached, {} takes it in", self.command("add", "ITS_DIRECTORY"));
            }
            format!("{are_down}, so {steps}")
        } else {
            format!(
                "{are_down}, so {attach}, or mount the pool with {} to replace or remove what is dead",
                self.command("mount", "MOUNTPOINT")
            )
        }
    }

    fn way_to_do_without(&self, dead: &BackingReport) -> Option<String> {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let usable = (roster.active() & pool.members.writable()) - crate::pool::Members::of(dead.id);
        if pool.members.has_quorum() && usable.len() >= roster.params.n() && self.fit(roster.params, usable).fits() {
            return Some(format!("{} takes it out", self.command("remove", &quoted(&dead.path))));
        }
        let params = self.code_for(usable).filter(|_| usable.len() >= roster.params.k())?;
        let asks = if pool.members.has_quorum() { "" } else { ", after asking; a script has to add --yes" };
        Some(format!("{} shrinks the pool onto the others{asks}", self.reshape_command(params)))
    }

    fn what_has_stopped(&self, backings: &[BackingReport], stopped: Option<Stopped>) -> String {
        let repair = self.command("repair", "");
        let leaving: Vec<&BackingReport> =
            backings.iter().filter(|backing| matches!(backing.member.duty, Duty::Leaving { .. })).collect();
        let is_full = |backing: &&BackingReport| {
            backing.member.duty == Duty::Active && backing.space.free < reserve_of(backing.space.size)
        };
        let full: Vec<&BackingReport> = backings.iter().filter(is_full).collect();
        let cause = match full.is_empty() {
            true => "for lack of room or because of errors".to_owned(),
            false => format!("for lack of room on {}", paths_of(full)),
        };
        let cure = format!("{cause}; delete files or add a backing, and then run {repair}");
        let active = self.pool().members.roster().active().len();
        match (stopped, leaving.iter().find(|backing| backing.state == BackingState::Ok)) {
            (Some(Stopped { old_code: Some(old) }), _) if old.n() <= active => {
                format!("the reshape has stopped, {cure}. {} calls it off", self.reshape_command(old))
            }
            (Some(Stopped { old_code: Some(_) }), _) => format!("the reshape has stopped, {cure}"),
            (Some(_), Some(living)) => format!(
                "moving the shards of {} has stopped, {cure}. {} calls it off",
                shown(&living.path),
                self.command("add", &quoted(&living.path))
            ),
            (Some(_), None) if !leaving.is_empty() => format!("rebuilding {} has stopped, {cure}", paths_of(leaving)),
            (Some(_), None) if self.pool().members.roster().is_rotating() => {
                format!("the rotation of the master key has stopped, {cure}")
            }
            _ => format!(
                "some shards cannot be stored, so check the backings for space and errors, and then run {repair}"
            ),
        }
    }
}
