//! `add`, `replace`, `remove` and `clear`. Each checks first, and changes nothing if it refuses.

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::refusal::{check_writable, refusal, unfinished};
use super::sites::{check_name, name_the_site, put_on_a_site};
use crate::backing::{Drive, GIVE_UP, Lane, Local, Space, is_url};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::{quoted, shown};
use crate::base::text::size;
use crate::pool::{Duty, Given, MemberId, Members, Voters, space_needed};
use crate::service::context::Context;
use crate::service::flush::flush;
use crate::service::maintenance::Maintenance;
use crate::service::space::{bytes_without_room, code_for, fit, measure_space};
use crate::service::status::{command, reshape_command};

/// A pattern leaves out a drive that has died, which then has to be replaced like a listed one. So the
/// local paths of unlisted members are looked at, and nothing more.
pub fn look_for_unlisted(cx: &Context) {
    let is_gone = |path: &Path| {
        let found = Drive::new(Arc::new(Local::new(path))).run(Lane::Read, |backing| backing.look());
        found.is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
    };
    let members = &cx.pool().members;
    let unlisted = members.backings().into_iter().filter(|backing| backing.is_unlisted() && !is_url(&backing.path));
    members.set_gone(unlisted.filter(|backing| is_gone(&backing.path)).map(|backing| backing.id).collect());
}

/// Reads all labels and roots again. A backing that is being emptied or copied is waited for, a while.
pub fn recheck_once_still(cx: &Context) {
    let is_still = || !cx.pool().members.backings().iter().any(|backing| backing.is_changing());
    cx.pool().recheck();
    if !is_still() {
        let _ =
            clock::poll(GIVE_UP, Duration::from_millis(100), || Ok::<_, Infallible>(is_still() || cx.is_stopping()));
        cx.pool().recheck();
    }
}

/// Forgets the errors of the backings at `paths`, or of all if none is given.
pub fn clear(cx: &Context, paths: &[OsString]) -> Result<()> {
    let members = &cx.pool().members;
    let named: Members = paths.iter().map(|path| members.member_at(path.as_ref())).collect::<Result<_>>()?;
    check_writable(cx)?;
    members.clear_errors(if paths.is_empty() { members.roster().with_duty(|_| true) } else { named });
    cx.store().commit()
}

/// Also takes in a member that the mount was not told of, and keeps one that is leaving.
pub fn add(cx: &Context, given: Given, as_spare: bool, site: Option<&str>) -> Result<()> {
    let pool = cx.pool();
    site.map_or(Ok(()), check_name)?;
    if let Some(member) = pool.attach(&given) {
        // One that was drained for its absence is wanted back. One that the owner has asked to go is not.
        let roster = pool.members.roster();
        let is_idle = roster.with_duty(|duty| matches!(duty, Duty::Spare | Duty::Leaving { then_spare: true, .. }));
        if as_spare || !(is_idle & (pool.members.writable() | pool.members.kept_copies())).contains(member) {
            return site.map_or(Ok(()), |name| put_on_a_site(cx, name, &[given.path.into()]));
        }
    }
    if (!as_spare || site.is_some())
        && let Err(error) = pool.members.check_writable()
    {
        return Err(refusal(cx, error));
    }
    let leaving = pool.members.roster().leaving() & (pool.members.writable() | pool.members.kept_copies());
    let kept = pool.members.member_at(&given.path).ok().filter(|&member| !as_spare && leaving.contains(member));
    let member = kept.map_or_else(|| pool.enlist(given), Ok)?;
    site.map_or(Ok(()), |name| name_the_site(cx, name, Members::of(member)))?;
    if !as_spare {
        pool.members.activate(member)?;
    }
    // Without a quorum, a spare is recorded by the commit that `repair` then makes possible.
    if pool.members.has_quorum() { cx.store().commit() } else { Ok(()) }
}

/// Starts it, and returns the member that is leaving.
pub fn replace(cx: &Context, old: &Path, new: Given) -> Result<MemberId> {
    let pool = cx.pool();
    let member = pool.members.member_at(old)?;
    let was_spare = pool.members.roster().members[&member].duty == Duty::Spare;
    let was_active = pool.members.roster().active().contains(member);
    if !was_active && !was_spare {
        let wait = command(cx, "repair", "");
        return Err(Error::Failed(format!("{} is being replaced already\n{wait} waits for that.", shown(old))));
    }
    let path = new.path.clone();
    // A drive that has failed leaves its path to the next.
    if pool.members.member_at(&path).ok() != Some(member) {
        pool.attach(&new);
    }
    let heir = pool.enlist(new)?;
    if heir == member {
        return Err(Error::Usage(format!("{} cannot replace itself\nGive another, empty directory.", shown(old))));
    }
    let held = cx.store().commit_view().bytes_on(member);
    let needed_on = |space: &Space| if held == 0 { 0 } else { space_needed(space, held) };
    let spaces = pool.members.spaces(Members::of(heir));
    if let Some(space) = spaces.values().find(|space| space.free < needed_on(space)) {
        let (free, needed, undo) = (size(space.free), size(needed_on(space)), command(cx, "remove", &quoted(&path)));
        cx.store().commit()?;
        return Err(Error::Failed(format!(
            "{} has {free} free, and {needed} are needed\nIt is now a spare; {undo} takes it out again.",
            shown(&path)
        )));
    }
    pool.members.pass_on_the_site(member, heir);
    pool.members.retire(member, Some(heir).filter(|_| was_active))?;
    // With several backings gone, it may take another replacement to make a quorum.
    if pool.members.has_quorum() { cx.store().commit().map(|()| member) } else { Ok(member) }
}

/// Starts it, and returns the member that is leaving.
pub fn remove(cx: &Context, path: &Path) -> Result<MemberId> {
    let pool = cx.pool();
    let member = pool.members.member_at(path)?;
    check_writable(cx)?;
    if pool.members.roster().active().contains(member) {
        check_removal(cx, member)?;
    }
    pool.members.retire(member, None)?;
    cx.store().commit().map(|()| member)
}

/// Refuses a removal that could not end.
fn check_removal(cx: &Context, member: MemberId) -> Result<()> {
    measure_space(cx)?;
    let (pool, roster) = (cx.pool(), cx.pool().members.roster());
    let rest = roster.active() - Members::of(member);
    let (usable, n) = (rest & pool.members.writable(), roster.params.n());
    let with_advice = |problem: String| {
        let step = match code_for(cx, usable) {
            Some(params) => format!("First run {}.", reshape_command(cx, params)),
            None => "No reshape would help: add a backing or delete files first.".into(),
        };
        format!("{problem}\n{step} Nothing was changed.")
    };
    if roster.is_reshaping() {
        let wait = command(cx, "repair", "");
        return Err(Error::Failed(format!("a reshape is under way\n{wait} waits for its end. Nothing was changed.")));
    }
    if usable.len() < n {
        let left = usable.len();
        return Err(Error::Usage(with_advice(format!(
            "the pool's stripes need {n} backings, and only {left} that work would be left"
        ))));
    }
    if !Voters::new(rest, roster.params).are_met_by(usable) {
        return Err(refusal(
            cx,
            Error::Failed("too few of the other backings work for the pool to stay writable".into()),
        ));
    }
    let fit = fit(cx, roster.params, usable);
    if !fit.fits() {
        let (needed, available) = (size(fit.needed), size(fit.available));
        return Err(Error::Failed(with_advice(format!(
            "the other backings can hold {available} of shards, and {needed} are needed"
        ))));
    }
    match bytes_without_room(cx, member, usable)? {
        0 => Ok(()),
        bytes => Err(Error::Failed(with_advice(format!(
            "the backings that could take its shards have no room for {} of them",
            size(bytes)
        )))),
    }
}

pub fn wait_until_gone(cx: &Context, maintenance: &Maintenance, member: MemberId, path: &Path) -> Result<()> {
    cx.wait_for_maintenance();
    if cx.pool().members.roster().leaving().contains(member) {
        // Its last shards may have waited for a commit.
        flush(cx, maintenance)?;
        cx.wait_for_maintenance();
    }
    flush(cx, maintenance)?;
    let roster = cx.pool().members.roster();
    if roster.leaving().contains(member) {
        Err(unfinished(cx, &format!("some shards of {} could not be moved", shown(path))))
    } else if roster.active().contains(member) {
        Err(Error::Failed(format!("it was called off, and {} stays in the pool", shown(path))))
    } else {
        Ok(())
    }
}
