//! `export --salvage` and `repair --salvage`.

use std::path::Path;
use std::sync::Arc;

use indicatif::ProgressBar;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::{quoted_list, shown};
use regenfs_engine::base::text::size;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{self, Counts, DEFAULT_CACHE, Fs};
use regenfs_engine::pool::{Pool, Settings, permission_denied};
use regenfs_engine::service::{Options, Request, Service};
use regenfs_engine::store::{Progress, Ruins};

use super::snapshot;
use crate::cli::access::open::{How, Listed, Unlocked, distinct, in_use, unlock, warn_of_absent_backings};
use crate::cli::access::recognize::{OnRollback, check_passphrase_was_used, recognize, warn_of_rollback};
use crate::cli::access::target::{Target, progress_bar};
use crate::cli::arguments::args;
use crate::cli::rendering::confirm;
use crate::cli::rendering::output::say;
use crate::cli::system::destination::{self, Destination};
use crate::cli::system::lock::Locks;

fn show(bar: &ProgressBar) -> impl Fn(&'static str, u64, u64) {
    move |stage, done, total| {
        if bar.prefix() != stage {
            bar.set_prefix(stage);
        }
        bar.set_length(total.max(1));
        bar.set_position(done);
    }
}

/// `again` goes back to before a salvage in place.
fn open<'a>(
    backings: &Listed,
    key: &args::Key,
    settings: Settings,
    again: bool,
    progress: Progress<'a>,
) -> Result<(Ruins<'a>, Locks)> {
    let Unlocked { found, passphrase, locks } =
        unlock(&backings.paths, key.into(), true)?.map_err(|mountpoint| in_use(&mountpoint))?;
    let passphrase = passphrase.as_deref().map(Vec::as_slice);
    let open = if again { Ruins::before_the_salvage } else { Ruins::open };
    let ruins = open(&found, settings, passphrase, Arc::new(Entropy::System), progress)?;
    if passphrase.is_some() {
        check_passphrase_was_used(ruins.pool())?;
    }
    if !again && recognize(ruins.pool(), OnRollback::Accept)?.is_rolled_back && found.has_a_root() {
        warn_of_rollback();
    }
    warn_of_absent_backings(ruins.pool());
    if !ruins.is_newest() {
        log::warn!("the pool's last state cannot be read, so no file can be called whole");
    }
    Ok((ruins, locks))
}

fn say_verdicts(counts: &Counts, report: &Path) -> Result<()> {
    let counted: Vec<String> = counts.0.iter().map(|(word, count)| format!("{count} {word}")).collect();
    say(format_args!("Files and directories: {}.\n{} has a line for each.", counted.join(", "), shown(report)))
}

pub fn export(args: &args::Export) -> Result<u8> {
    let (backings, bar) = (distinct(&args.dirs)?, progress_bar());
    let (to, progress) = (destination::check(&args.to, &backings.real)?, show(&bar));
    let (mut ruins, _locks) = open(
        &backings,
        &args.key,
        Settings { liars: args.liars, ..How::offline(true).settings },
        args.again,
        &progress,
    )?;
    let found = ruins.snapshots();
    let (flaw, snapshots) = (found.flaw(), found.all);
    if let Some(flaw) = &flaw {
        log::warn!("the pool's list of snapshots is damaged: {flaw}");
    }
    if let Some(name) = &args.snapshot {
        ruins.look_at(snapshot::choose(&snapshots, name)?);
    }
    let mut destination = Destination::create(&to)?;
    let (counts, report) = fs::salvage(&ruins, &mut destination)?;
    destination.sync()?;
    bar.finish_and_clear();
    say(format_args!("Saved {} to {}.", size(destination.bytes), shown(&args.to)))?;
    say_verdicts(&counts, &args.to.join(report))?;
    snapshot::mention(&snapshots).filter(|_| args.snapshot.is_none()).map_or(Ok(()), say)?;
    let is_only_unsaved = counts.0.iter().all(|(word, _)| ["whole", "unsaved"].contains(word));
    Ok(if flaw.is_some() {
        4
    } else if counts.is_all_whole() {
        0
    } else if is_only_unsaved {
        1
    } else {
        4
    })
}

/// What absent backings could have added is left out of the pool.
fn agree(pool: &Pool) -> Result<()> {
    let denied = pool.members.denied_paths();
    if !denied.is_empty() {
        return Err(permission_denied(&denied));
    }
    // An emptied backing gets its labels once it has been still for a moment.
    for _ in 0..6 {
        pool.watch();
        if (pool.members.roster().active() - pool.members.writable()).is_empty() {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(500));
    }
    pool.members.permit_conversion();
    pool.members.engage_spares_now();
    if !pool.members.has_quorum() {
        return Err(Error::TooFew(
            "too few backings take writes to mend the pool in place\nAttach more, or mount empty drives where the dead ones were, or use `regenfs export --salvage`. No file was changed.".into(),
        ));
    }
    let lacks_some = !(pool.members.roster().expected() - pool.members.readable()).is_empty();
    let warnings = [
        (lacks_some, "what only the missing backings could give back will not be in the pool"),
        (
            pool.members.kept_below().is_some(),
            "an earlier salvage has not been accepted, and after this one `regenfs export --salvage --again` no longer goes back to before it",
        ),
    ];
    confirm::warn_and_ask(&Vec::from_iter(
        warnings.iter().filter(|warning| warning.0).map(|warning| warning.1.to_owned()),
    ))
}

pub fn repair(args: &args::PoolToMaintain) -> Result<u8> {
    let (backings, bar) = (distinct(&args.paths)?, progress_bar());
    let progress = show(&bar);
    let (ruins, locks) = open(&backings, &args.key.key, How::offline(false).settings, false, &progress)?;
    let pool = ruins.pool().clone();
    let outcome = fs::salvage_in_place(&ruins, || bar.suspend(|| agree(&pool))).map_err(|error| match error {
        Error::Full => Error::Failed(
            "the backings have no room for the pool's new records beside the old\nMake room, or use `regenfs export --salvage`. No file was changed.".into(),
        ),
        error => error,
    })?;
    drop(ruins);
    bar.finish_and_clear();
    match outcome {
        Some((counts, report)) => {
            say("The pool's records have been made anew.")?;
            say_verdicts(&counts, &Path::new("MOUNTPOINT").join(report))?;
            say(format_args!(
                "Nothing has been deleted yet. If you find more drives, `regenfs export --salvage --again --to DIRECTORY {}` tries once more.",
                quoted_list(&backings.paths)
            ))?;
        }
        None => say("None of the pool's own records is lost, so there is nothing to salvage.")?,
    }
    let service = Service::new(Arc::new(Fs::open(pool, DEFAULT_CACHE)?), Options::default());
    service.start();
    Target::Here { service, passphrase: None, _locks: locks }.conclude(Request::Repair)
}
