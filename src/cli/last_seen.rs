//! The newest commit of a pool that this user has seen settle, in a file of the state directory. Only such state
//! outside the backings can show that all of them have gone back in time.
//!
//! The file is written in place and never synced. One that is old or damaged hides a rollback, but raises no false alarm.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use super::state_dir::state_dir;
use crate::base::error::{Error, Result};
use crate::base::text::{quoted, shown};
use crate::base::wire;
use crate::crypto::{Digest, digest};
use crate::pool::{Descent, Pool, Settled};

const MAX_LEN: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum OnRollback {
    Refuse,
    /// Whatever is committed, the next opening is told too. Nobody may be reading what a nightly scrub says.
    Warn,
    /// It warns, and a commit makes the pool's state the newest.
    Accept,
}

pub struct LastSeen {
    path: PathBuf,
    file: File,
    settled: Option<Settled>,
}

fn parse(bytes: &[u8]) -> Option<Settled> {
    let (text, sum): (Vec<u8>, Digest) = wire::decode(bytes).ok()?;
    wire::decode(&text).ok().filter(|_| digest(&text) == sum)
}

impl LastSeen {
    /// `None` if it cannot be kept. That never keeps a pool from opening.
    pub fn of(pool: &Pool) -> Option<LastSeen> {
        let path = state_dir("/var/lib", None)?.join(format!("{}.state", hex::encode(pool.id().0)));
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NONBLOCK).open(&path);
        let (file, mut bytes) =
            (file.or_else(|_| File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path)).ok()?, Vec::new());
        file.metadata().ok().filter(|metadata| metadata.is_file())?;
        let settled = (&file).take(MAX_LEN).read_to_end(&mut bytes).ok().and_then(|_| parse(&bytes));
        Some(LastSeen { path, file, settled: settled.filter(|settled| settled.chain.pool == pool.id()) })
    }

    /// Says whether the pool has been rolled back.
    pub fn check_and_follow(self, pool: &Pool, on_rollback: OnRollback) -> Result<bool> {
        let is_rolled_back = self.check(pool, on_rollback)?;
        if let Some(seen) = self.settled.clone().filter(|_| is_rolled_back) {
            self.write(&Settled { was_missed: true, ..seen });
        }
        if !is_rolled_back || on_rollback == OnRollback::Accept {
            self.follow(pool);
        }
        Ok(is_rolled_back)
    }

    fn check(&self, pool: &Pool, on_rollback: OnRollback) -> Result<bool> {
        match self.settled.as_ref().map_or(Descent::Follows, |seen| pool.descent_from(seen)) {
            Descent::Follows => Ok(false),
            Descent::RolledBack if on_rollback == OnRollback::Refuse => Err(Error::TooFew(
                "the pool is older than it was when this machine last saw it\nAttach any missing backings. If you have put old copies back yourself, mount without --refuse-rollback.\nNothing was changed.".into(),
            )),
            Descent::RolledBack => Ok(true),
            Descent::RivalKey => Err(Error::Failed(format!(
                "this pool's master key is not the one that this machine has seen replace the last\nSomeone with an earlier key may have made these backings, and would read all that you write.\nIf they are a copy that you rotated apart, run `rm {}`. Nothing was changed.",
                quoted(&self.path)
            ))),
        }
    }

    fn write(&self, settled: &Settled) {
        let text = wire::encode(settled);
        if let Err(error) = self.file.write_all_at(&wire::encode(&(&text, digest(&text))), 0) {
            log::debug!("cannot write {}: {error}", shown(&self.path));
        }
    }

    /// Keeps the file up to date for as long as the pool is open.
    fn follow(self, pool: &Pool) {
        let now = pool.settled();
        let is_news = |seen: &Settled| {
            seen.commit < now.commit && now.chain.follows(&seen.chain) && pool.descent_from(seen) == Descent::Follows
        };
        if self.settled.as_ref().is_none_or(is_news) {
            self.write(&now);
        }
        pool.commits.tell_of_commits(move |settled| self.write(&settled));
    }
}

pub fn warn_of_rollback() {
    log::warn!(
        "warning: the pool has been rolled back: it is older than it was when this machine last saw it\nAttach any missing backings. Otherwise recent changes are gone, and keys that were removed since may work again."
    );
}
