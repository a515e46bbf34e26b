//! Whether a pool that has just been opened is the one that the owner means: opened by his passphrase, the same that these
//! paths held before, and no older. All of this comes before anything is written to it.

use std::path::PathBuf;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::{quoted, quoted_list};
use regenfs_engine::pool::{BackingState, Descent, Pool};
use regenfs_engine::service::Recognition;

use crate::cli::rendering::confirm;
use crate::cli::system::known_paths::KnownPaths;
use crate::cli::system::last_seen::LastSeen;

/// What to do with a pool that is not as this machine last saw it.
#[derive(Clone, Copy, PartialEq)]
pub enum OnRollback {
    Refuse,
    /// Whatever is committed, the next opening is told too. Nobody may be reading what a nightly scrub says.
    Warn,
    /// It warns, and a commit makes the pool's state the newest.
    Accept,
}

/// For when a passphrase was given. Anyone can make a pool that needs none, and read all that is then written to it.
pub fn check_passphrase_was_used(pool: &Pool) -> Result<()> {
    if pool.has_passphrase() {
        return Ok(());
    }
    Err(Error::Passphrase(format!(
        "the passphrase opened nothing: these backings hold pool {}, which has no passphrase\nIf yours has one, someone has swapped them, and would read all that you write. If it has none, give none;\n`regenfs passwd {}` sets one. Nothing was changed.",
        pool.id().short(),
        quoted_list(pool.members.paths())
    )))
}

fn refusal(why: &str, step: &str) -> Error {
    Error::TooFew(format!("{why}\n{step}\nNothing was changed."))
}

/// Returns the other pool that the paths held.
fn check_paths(pool: &Pool, on_rollback: OnRollback) -> Result<Option<String>> {
    let Ok(known) = KnownPaths::open() else { return Ok(None) };
    let present = pool.members.backings().into_iter().filter(|backing| backing.state != BackingState::Missing);
    let own: Vec<PathBuf> = present.map(|backing| backing.path).collect();
    let former = known.former_pool(pool.id(), &own, &pool.members.paths()).map(|former| former.short());
    let may_write = on_rollback == OnRollback::Accept && !pool.settings().read_only;
    if let Some(former) = &former {
        let why = format!(
            "these paths held pool {former} when this machine last used them, and now hold pool {}",
            pool.id().short()
        );
        if on_rollback == OnRollback::Refuse {
            return Err(refusal(
                &why,
                "If you have swapped the drives yourself, mount once without --refuse-rollback.",
            ));
        }
        let warning =
            [format!("{why}\nUnless you have swapped the drives yourself, someone else may read all that you write.")];
        if may_write { confirm::warn_and_ask(&warning)? } else { confirm::warn(&warning) }
    }
    if former.is_none() || may_write {
        // A state directory that takes nothing is reported with the pool's own file.
        let _ = known.record(pool.id(), &own);
    }
    Ok(former)
}

/// Says whether the pool has been rolled back.
fn check_descent(pool: &Pool, last_seen: &LastSeen, on_rollback: OnRollback) -> Result<bool> {
    match last_seen.descent(pool) {
        (Descent::Follows, _) => Ok(false),
        (Descent::RolledBack, _) if on_rollback == OnRollback::Refuse => Err(refusal(
            "the pool is older than it was when this machine last saw it",
            "Attach any missing backings. If you have put old copies back yourself, mount without --refuse-rollback.",
        )),
        (Descent::RolledBack, _) => Ok(true),
        (Descent::RivalKey, file) => Err(Error::Failed(format!(
            "this pool's master key is not the one that this machine has seen replace the last\nSomeone with an earlier key may have made these backings, and would read all that you write.\nIf they are a copy that you rotated apart, run `rm {}`. Nothing was changed.",
            quoted(file)
        ))),
    }
}

fn forgetfulness(error: &Error) -> String {
    format!("a rollback would not be noticed, since this machine cannot remember the pool: {error}")
}

const GIVE_A_STATE_DIRECTORY: &str = "Set XDG_STATE_HOME to a directory that you can write to.";

/// From here on, the machine's memory follows the pool's commits, as far as `on_rollback` allows.
pub fn recognize(pool: &Pool, on_rollback: OnRollback) -> Result<Recognition> {
    let mut recognition = Recognition { former_pool: check_paths(pool, on_rollback)?, ..Recognition::default() };
    let last_seen = LastSeen::of(pool);
    if let Ok(last_seen) = &last_seen {
        recognition.is_rolled_back = check_descent(pool, last_seen, on_rollback)?;
    }
    let forgetful = recognition.forgetful.clone();
    let on_failure = move |error: Error| {
        if forgetful.set(error.to_string()).is_ok() {
            log::warn!("warning: {}\n{GIVE_A_STATE_DIRECTORY}", forgetfulness(&error));
        }
    };
    match last_seen.and_then(|last_seen| Ok((last_seen.record(pool)?, last_seen))) {
        Ok(_) if recognition.is_rolled_back && on_rollback != OnRollback::Accept => {}
        Ok((file, last_seen)) => last_seen.follow(file, pool, on_failure),
        Err(error) if on_rollback == OnRollback::Refuse => {
            return Err(refusal(&forgetfulness(&error), GIVE_A_STATE_DIRECTORY));
        }
        Err(error) => on_failure(error),
    }
    Ok(recognition)
}

pub fn warn_of_rollback() {
    log::warn!(
        "warning: the pool has been rolled back: it is older than it was when this machine last saw it\nAttach any missing backings. Otherwise recent changes are gone, and keys that were removed since may work again."
    );
}
