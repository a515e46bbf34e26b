//! `scrub`, `repair`, `reshape` and `compress`: the commands that go through all that a pool holds.

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::base::text::{counted, size};
use regenfs_engine::code;
use regenfs_engine::pool::Compression;
use regenfs_engine::service::{Reply, Request, ReshapePlan, Status};
use std::path::Path;

use crate::cli::access::open::How;
use crate::cli::access::target::{SIZES_TELL, Target, expect_status};
use crate::cli::arguments::args;
use crate::cli::rendering::confirm;
use crate::cli::rendering::output::{say, say_json};
use crate::cli::system::control::unexpected;

fn open(pool: &args::PoolToMaintain) -> Result<Target> {
    let mut how = How::offline(false);
    how.settings.liars = pool.liars;
    Target::open_as(&pool.paths, (&pool.key).into(), how)
}

pub fn repair(pool: &args::PoolToMaintain, accepts_a_salvage: bool) -> Result<u8> {
    open(pool)?.conclude(match pool.liars {
        _ if accepts_a_salvage => Request::AcceptSalvage,
        0 => Request::Repair,
        liars => Request::RepairWith { liars },
    })
}

pub fn scrub(pool: &args::PoolToMaintain, by_proof: bool, json: bool) -> Result<u8> {
    let (target, liars) = (open(pool)?, pool.liars);
    let request = if by_proof || liars > 0 { Request::ScrubWith { by_proof, liars } } else { Request::Scrub };
    let Reply::Scrub(report) = target.wait(request, |_| ())? else { return Err(unexpected()) };
    if json {
        return say_json(&report).map(|()| report.exit_code());
    }
    say(format_args!(
        "Checked {}, and wrote {} anew.",
        size(report.bytes_checked),
        counted(report.repaired as usize, "shard")
    ))?;
    for (heading, paths) in
        [("Damage was found on:", &report.corrupt_backings), ("These cannot be recovered in full:", &report.lost_files)]
    {
        paths.first().map_or(Ok(()), |_| say(heading))?;
        paths.iter().try_for_each(|path| say(format_args!("  {}", shown(path))))?;
    }
    let Status { summary, warnings, .. } = target.status()?;
    say(match report.exit_code() {
        0 if warnings.is_empty() => "All is right.",
        0 | 3 => &summary,
        _ => {
            "Attach any missing backings and scrub again. Otherwise delete those files, or restore them from elsewhere."
        }
    })?;
    Ok(report.exit_code())
}

pub fn stop_the_scrub(pool: &args::PoolToMaintain) -> Result<u8> {
    let [mountpoint] = &pool.paths[..] else {
        return Err(Error::Usage(
            "--stop takes a mountpoint\nCtrl-C ends a scrub of a pool that is not mounted.".into(),
        ));
    };
    let Reply::Text(text) = Target::mounted(mountpoint.as_ref())?.call(&Request::StopScrub)? else {
        return Err(unexpected());
    };
    say(text).map(|()| 0)
}

pub fn reshape(mountpoint: &Path, code: code::Request, dry_run: bool, is_agreed: bool) -> Result<u8> {
    let target = Target::mounted(mountpoint)?;
    let plan = match target.call(&Request::PlanReshape(code.clone()))? {
        Reply::Plan(plan) => plan,
        // The daemon of the first release.
        Reply::Text(text) => ReshapePlan { text, warnings: Vec::new(), needs_force: false },
        _ => return Err(unexpected()),
    };
    say(plan.text)?;
    if dry_run || is_agreed {
        confirm::warn(&plan.warnings);
    } else {
        confirm::warn_and_ask(&plan.warnings)?;
    }
    match (dry_run, plan.needs_force && (is_agreed || confirm::can_ask())) {
        (true, _) => Ok(0),
        (_, true) => target.change(Request::ForceReshape(code)),
        (_, false) => target.change(Request::Reshape(code)),
    }
}

pub fn compress(mountpoint: &Path, compression: Compression, existing: bool) -> Result<u8> {
    let status = Target::mounted(mountpoint)?
        .wait(Request::Compress { compression, existing }, |_| ())
        .and_then(expect_status)?;
    if compression != Compression::Off && status.code.is_secret() {
        log::warn!("{SIZES_TELL}");
    }
    let (logical, used) = (size(status.bytes_logical), size(status.bytes_used));
    say(format_args!("Compression is now {compression}. The pool stores {logical} in {used}.")).map(|()| 0)
}
