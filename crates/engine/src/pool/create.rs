//! Makes a new pool on empty backings.

use std::sync::Arc;

use super::commits::Fix;
use super::context::shard_dir_of;
use super::members::{Given, Scan};
use super::records::{
    BackingId, Body, Chores, CommitId, Compression, Duty, Label, MAX_MEMBERS, Member, MemberId, Root, RootFile, Roster,
    Term,
};
use crate::backing::{Lane, Name, Overview};
use crate::base::clock::unix_time;
use crate::base::error::{Context, Error, Result};
use crate::base::names::shown;
use crate::base::set::Small;
use crate::base::wire::MALFORMED;
use crate::code::Params;
use crate::crypto::{Entropy, KeyEpoch, Keyring, NewKey, PoolId, Recipient, SecretKey, Sharing};

/// Refuses a backing that holds anything. One that does not exist yet is fine.
pub fn check_empty(given: &Given) -> Result<()> {
    let path = shown(&given.path);
    match given.drive.run(Lane::Ordered, |backing| backing.look()) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error).cannot(format_args!("use {path}")),
        Ok(Overview { contents, .. }) if contents.is_empty() => Ok(()),
        Ok(Overview { contents, .. }) if contents.other_files && contents.shard_dirs.is_empty() => Err(Error::Failed(
            format!("{path} holds other files\nGive an empty or new directory. Nothing was changed."),
        )),
        Ok(_) => Err(Error::Failed(format!(
            "{path} already belongs to a pool\nGive an empty or new directory. Nothing was changed."
        ))),
    }
}

/// Makes the directory if need be, and looks at it.
pub fn prepare(given: &Given, keys: &Arc<Keyring>) -> Result<Scan> {
    given.drive.run(Lane::Ordered, |backing| backing.create()).cannot(format_args!("create {}", shown(&given.path)))?;
    given.scan(keys).map_err(|why| Error::Failed(format!("cannot use {}: {why}", shown(&given.path))))
}

/// Writes the labels and roots of `member`.
pub fn label(
    given: &Given,
    scan: &Scan,
    keys: &Keyring,
    entropy: &Entropy,
    (roster, member): (&Roster, MemberId),
    root: &Root,
) -> Result<()> {
    let label = Label::write(keys, roster.sharing.epoch(), &Body::of(keys, roster, member));
    let file = RootFile::new(keys, root, root.commit.term).held_by(roster.members[&member].backing);
    let labels = Name::LABELS.map(|name| (name, label.clone()));
    let roots = Name::ROOTS.map(|name| (name, file.seal(keys, entropy)));
    let fix = Fix {
        shard_dir: shard_dir_of(keys.pool()),
        stamp: scan.stamp,
        files: labels.into_iter().chain(roots).collect(),
        try_a_shard: false,
    };
    given
        .drive
        .run(Lane::Ordered, move |backing| fix.apply(backing))
        .cannot(format_args!("write to {}", shown(&given.path)))
}

/// `given` ends with `spares` spares. `new_keys` are asked for once the backings have proved
/// empty. Returns the pool's id, and the device of each backing.
pub fn create(
    given: &[Given],
    spares: usize,
    params: Params,
    compression: Compression,
    new_keys: impl FnOnce() -> Result<Vec<NewKey>>,
    entropy: &Entropy,
) -> Result<(PoolId, Vec<u64>)> {
    if given.len() > MAX_MEMBERS {
        return Err(Error::Usage(format!("a pool has at most {MAX_MEMBERS} backings, spares included")));
    }
    given.iter().try_for_each(check_empty)?;
    let keys = Arc::new(Keyring::first(SecretKey::generate(entropy)));
    let recipients: Option<Vec<Recipient>> = match &new_keys()?[..] {
        [] => Some(vec![Recipient::anybody(keys.pool())]),
        some => some.iter().map(|new| Recipient::new(keys.pool(), new, entropy)).collect(),
    };
    let vault = recipients.and_then(|recipients| keys.vault(KeyEpoch::FIRST..=KeyEpoch::FIRST, recipients, entropy));
    let sharing = Sharing::first(vault.ok_or(MALFORMED)?, params.k, entropy);
    let scans: Vec<Scan> = given.iter().map(|given| prepare(given, &keys)).collect::<Result<_>>()?;
    if let Some(twin) =
        (0..given.len()).find(|&i| scans[..i].iter().any(|other| other.stamp.directory == scans[i].stamp.directory))
    {
        return Err(Error::Usage(format!("{} is the same directory as another backing", shown(&given[twin].path))));
    }
    let member = |(i, scan): (usize, &Scan)| {
        let duty = if i + spares < given.len() { Duty::Active } else { Duty::Spare };
        (MemberId::new(i), Member::new(BackingId(entropy.array()), scan.place.clone(), duty))
    };
    let members = scans.iter().enumerate().map(member).collect();
    let chores = Chores { scrubbed: unix_time(), ..Chores::default() };
    let commit = CommitId { term: Term { number: 1, id: 0 }, generation: 1 };
    let roster = Roster {
        params,
        sharing,
        members,
        removed: Vec::new(),
        chores,
        compression,
        next_key: None,
        doubts_the_books: false,
        keeps_more_snapshots: false,
    };
    let root = Root::first(roster, commit);
    for (i, scan) in scans.iter().enumerate() {
        if let Err(error) = label(&given[i], scan, &keys, entropy, (&root.roster, MemberId::new(i)), &root) {
            given[..=i].iter().for_each(|given| undo(given, &keys));
            return Err(error);
        }
    }
    Ok((keys.pool(), scans.iter().map(|scan| scan.space.device).collect()))
}

/// Leaves a backing empty again, so that `init` can be tried anew. The error that led here is the
/// one worth reporting.
fn undo(given: &Given, keys: &Keyring) {
    let shard_dir = shard_dir_of(keys.pool());
    let _ = given.drive.run(Lane::Ordered, move |backing| {
        for name in Name::ROOTS.into_iter().chain(Name::LABELS) {
            backing.delete(backing.probe(shard_dir)?.stamp.as_expected(shard_dir), name)?;
        }
        backing.remove_subdirs(backing.probe(shard_dir)?.stamp.as_expected(shard_dir))
    });
}
