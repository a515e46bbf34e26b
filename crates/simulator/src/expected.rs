//! What the model knows of snapshots, of keys and of the history.

use std::collections::{BTreeMap, BTreeSet};

use super::model::Model;
use regenfs_engine::crypto::Passphrase;
use regenfs_engine::fs::Ino;
use regenfs_engine::pool::CommitId;

/// One that exists, or may: a commit that has failed can still count after a crash.
#[derive(Clone)]
pub struct Expected {
    pub model: Model,
    pub is_sure: bool,
}

/// One that exists, or has.
#[derive(Clone)]
pub struct Former {
    /// `None` if it came and went within one crowd, so that nothing has read it.
    pub model: Option<Model>,
    /// A commit that no longer had it.
    pub gone_by: Option<CommitId>,
}

#[derive(Default)]
pub struct Snapshots {
    pub are_in_use: bool,
    pub expected: BTreeMap<String, Expected>,
    /// Where salvage has to go by an earlier ledger, a deleted one comes back.
    pub former: BTreeMap<String, Former>,
    /// The names of those that are sure to be held.
    pub held: BTreeSet<String>,
    /// Those that have come back so, and of which the model knows only the name.
    pub unread: Vec<String>,
    /// Files that a program has open, and which outlive their names.
    pub open: Vec<Ino>,
    /// No more bytes than these are kept for them, or for open files.
    pub most_kept: u64,
    /// What the snapshot that the last restore began with has to hold.
    pub undo: Option<Expected>,
    pub taken: u64,
}

/// The entries that the simulator has made in the history, by their numbers.
#[derive(Default)]
pub struct Notes {
    pub made: u64,
    /// Those that a commit is known to have.
    pub saved: BTreeSet<u64>,
}

pub struct Key {
    pub name: String,
    pub passphrase: Passphrase,
    /// `None` after a change that may or may not have been committed.
    pub opens: Option<bool>,
    /// The passphrase that it was to replace. One of the two opens the pool, however that ended.
    pub former: Option<Passphrase>,
}

pub struct Keys {
    pub are_in_use: bool,
    pub all: Vec<Key>,
}
