//! Lists one folder on all members at once, page by page, so that other requests get their turn in between.

use std::collections::{BTreeMap, BTreeSet};

use crate::backing::{Batch, Bookmark, Folder, Lane, Listing, MAX_PAGES, Name, PATIENCE, SUBDIRS, SegmentId};
use crate::pool::members::Membership;
use crate::pool::records::MemberId;

#[derive(Default)]
pub struct Listed {
    /// Sorted.
    pub shards: Vec<SegmentId>,
    pub logs: Vec<Name>,
}

/// What `folder` holds on each member that gives all of its list. With `tidy`, old temporary files are deleted.
pub fn list(members: &Membership, folder: Folder, tidy: bool) -> BTreeMap<MemberId, Listed> {
    let table = members.table();
    let handles = table.handles(table.readable(PATIENCE));
    drop(table);
    let mut listed: BTreeMap<MemberId, Listed> = handles.keys().map(|&member| (member, Listed::default())).collect();
    let mut unfinished: BTreeMap<MemberId, Option<Bookmark>> = handles.keys().map(|&member| (member, None)).collect();
    for _ in 0..MAX_PAGES {
        let mut batch = Batch::default();
        for (member, from) in std::mem::take(&mut unfinished) {
            let handle = &handles[&member];
            let (expected, is_set_up) = (handle.expected, handle.is_set_up);
            batch.submit(member, &handle.drive, Lane::Bulk, move |backing| {
                match backing.list(expected, folder, from, tidy && is_set_up) {
                    Err(_) if !is_set_up => Ok(Listing::default()),
                    page => page,
                }
            });
        }
        for (member, result) in batch.finish(|_| true) {
            match result {
                Ok(Listing { names, rest }) => {
                    listed.entry(member).or_default().add(folder, names);
                    unfinished.extend(rest.map(|rest| (member, Some(rest))));
                }
                Err(error) => {
                    listed.remove(&member);
                    members.table().note_read_error(member, &error);
                }
            }
        }
        if unfinished.is_empty() {
            break;
        }
    }
    for Listed { shards, .. } in listed.values_mut() {
        shards.sort_unstable();
        shards.dedup();
    }
    listed
}

/// The folders of the kind [`Folder::Part`] that exist on some member.
pub fn list_parts(members: &Membership) -> BTreeSet<Folder> {
    let table = members.table();
    let handles = table.handles(table.readable(PATIENCE));
    drop(table);
    let mut parts = BTreeSet::new();
    for subdir in 0..SUBDIRS {
        let mut batch = Batch::default();
        for (&member, handle) in &handles {
            let expected = handle.expected;
            batch.submit(member, &handle.drive, Lane::Bulk, move |backing| backing.list_parts(expected, subdir));
        }
        for (member, result) in batch.finish(|_| true) {
            match result {
                Ok(found) => {
                    parts.extend(found.into_iter().filter(|folder| folder.part().is_some() && folder.is_valid()))
                }
                Err(error) if handles[&member].is_set_up => members.table().note_read_error(member, &error),
                Err(_) => {}
            }
        }
    }
    parts
}

impl Listed {
    fn add(&mut self, folder: Folder, names: Vec<Name>) {
        for name in names.into_iter().filter(|name| name.folder() == Some(folder)) {
            match name {
                Name::Shard(id) => self.shards.push(id),
                log => self.logs.push(log),
            }
        }
    }
}
