//! Writing a root to the members.
//!
//! A backing reads its roots before it takes a new one, and refuses if it has promised a later
//! term to another writer. The root that a write replaces is never the backing's latest.

use std::io;
use std::time::Duration;

use crate::backing::{Backing, Batch, Lane, Name, PATIENCE};
use crate::base::sabotage::{self, Bug};
use crate::crypto::Keyring;
use crate::pool::context::PoolContext;
use crate::pool::members::{Handle, Membership, Order, with_roots};
use crate::pool::records::{CommitId, Members, Root, RootFile, Term};

/// The slot to give up for `commit`: a damaged one, an abandoned one, or else the older.
pub fn slot_for(slots: &[Option<RootFile>; 2], commit: CommitId) -> usize {
    let worth = |slot: &Option<RootFile>| {
        slot.as_ref().map(|file| (file.root.commit <= commit, file.root.commit, file.promised))
    };
    usize::from(worth(&slots[1]) < worth(&slots[0]))
}

struct Stored {
    roots: [Option<RootFile>; 2],
    stamp: u64,
    refused: bool,
}

fn store(
    backing: &dyn Backing,
    handle: &Handle,
    keys: &Keyring,
    stamp: u64,
    file: &RootFile,
    sealed: &[u8],
) -> io::Result<Stored> {
    let ceiling = handle.ceiling.max(file.root.commit);
    let is_rival = |other: &RootFile| other.root.commit > ceiling && other.root.commit.term != file.promised;
    with_roots(backing, handle.expected, keys, stamp, |fenced, mut roots| {
        if roots.iter().flatten().any(|other| other.deposes(file.promised) || is_rival(other)) {
            return Ok(Stored { roots, stamp, refused: true });
        }
        let slot = slot_for(&roots, file.root.commit);
        let stamp = backing.overwrite(fenced, Name::ROOTS[slot], 0, sealed)?;
        roots[slot] = Some(file.clone());
        Ok(Stored { roots, stamp, refused: false })
    })
}

pub enum Outcome {
    /// By these members, which are a quorum.
    Taken(Members),
    TooFew,
    /// Some backing has promised a later term, or holds another writer's commit.
    Refused,
}

/// Writes `root` to every member that can take it.
pub fn write_root(context: &PoolContext, members: &Membership, _: &Order, root: &Root, promised: Term) -> Outcome {
    let table = members.table();
    let voters = table.all_voters();
    let enough = |members: Members| voters.iter().all(|voters| voters.are_met_by(members));
    let mut writes = Vec::new();
    for (member, handle) in table.handles(table.quick_targets(enough)) {
        writes.push((member, handle, table.roots_stamp(member), table.roster().members[&member].backing));
    }
    drop(table);
    let (mut batch, file) = (Batch::default(), RootFile::new(&context.keys, root, promised));
    for (member, handle, stamp, holder) in writes {
        let file = file.held_by(holder);
        let (keys, sealed, drive) =
            (context.keys.clone(), file.seal(&context.keys, &context.entropy), handle.drive.clone());
        batch.submit((member, handle.location), &drive, Lane::Ordered, move |backing| {
            store(backing, &handle, &keys, stamp, &file, &sealed)
        });
    }
    let results = batch.finish(|done| enough(done.iter().map(|(member, _)| *member).collect()));

    let (mut table, mut holders, mut is_refused) = (members.table(), Members::EMPTY, false);
    for ((member, location), result) in results {
        match result {
            Err(error) => table.note_write_error(member, &error),
            Ok(stored) => {
                is_refused |= stored.refused;
                holders.insert(member);
                table.note_roots(location, stored.roots, stored.stamp);
            }
        }
    }
    if is_refused {
        table.identify();
        Outcome::Refused
    } else if enough(holders)
        && !(sabotage::is_on(Bug::FailsWithOneDriveStalled)
            && table.readable(PATIENCE) != table.readable(Duration::MAX))
    {
        Outcome::Taken(holders)
    } else {
        Outcome::TooFew
    }
}
