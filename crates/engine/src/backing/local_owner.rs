//! When root works on an ordinary user's backing, what it creates there belongs to that user. Otherwise he could not
//! open his pool after root had scrubbed it.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::fs;
use rustix::io::{Errno, Result};
use rustix::process::DumpableBehavior;

use super::ShardDir;

/// The users to whom each pool's shard directories were seen to belong.
static OWNERS: Mutex<BTreeSet<([u8; 4], Owner)>> = Mutex::new(BTreeSet::new());

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Owner {
    uid: u32,
    gid: u32,
}

/// The owner of `directory`, if we are root and he is not.
fn other_owner(directory: &OwnedFd) -> Option<Owner> {
    let found = rustix::process::geteuid().is_root().then(|| fs::fstat(directory).ok())??;
    (found.st_uid != 0).then_some(Owner { uid: found.st_uid, gid: found.st_gid })
}

/// Creating as the owner leaves no moment at which a crash would leave the file to root.
fn create_as<T>(owner: Option<Owner>, create: impl Fn() -> Result<T>) -> Result<T> {
    let Some(Owner { uid, gid }) = owner else { return create() };
    let dumpable = rustix::process::dumpable_behavior();
    // SAFETY: both take plain numbers, change this thread alone, and return what it had before.
    let (own_gid, own_uid) = unsafe { (libc::setfsgid(gid), libc::setfsuid(uid)) };
    let created = create();
    // SAFETY: as above.
    unsafe { (libc::setfsuid(own_uid as u32), libc::setfsgid(own_gid as u32)) };
    // A change of ids resets whether the process may be dumped, with its keys.
    if dumpable == Ok(DumpableBehavior::NotDumpable) {
        rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    }
    match created {
        // A filesystem may show one owner and admit another.
        Err(Errno::ACCESS | Errno::PERM) => create(),
        created => created,
    }
}

/// Runs `create`, which makes something in `directory`, as the owner of that directory.
pub fn create_within<T>(directory: &OwnedFd, create: impl Fn() -> Result<T>) -> Result<T> {
    create_as(other_owner(directory), create)
}

/// Remembers to whom one of a pool's shard directories belongs.
pub fn note_owner(pool: ShardDir, shard_dir: &OwnedFd) {
    other_owner(shard_dir).inspect(|&owner| _ = OWNERS.lock().insert((pool.0, owner)));
}

/// As [`create_within`], for the shard directory of an empty backing. Its `top` says whose it is only if that user has
/// other backings of the pool: root's own pool must not become readable to whoever owns a mountpoint. A top that is
/// root's says nothing, and then the pool's one other owner is taken.
pub fn create_in_the_top<T>(pool: ShardDir, top: &OwnedFd, create: impl Fn() -> Result<T>) -> Result<T> {
    let known: Vec<Owner> = OWNERS.lock().iter().filter(|known| known.0 == pool.0).map(|known| known.1).collect();
    let is_the_only_one = |owner: &Owner| known.iter().all(|other| other.uid == owner.uid);
    let owner = match other_owner(top) {
        Some(owner) => Some(owner).filter(|owner| known.iter().any(|other| other.uid == owner.uid)),
        None => known.first().copied().filter(is_the_only_one),
    };
    create_as(owner, create)
}
