//! Turns a pool in format 1 into format 2. Its segments stay as they are.
//!
//! The first release refuses a pool once it sees one label in format 2, but can force a quorum from any k
//! backings that show none. So the labels go first, and a root in format 2 is written only when fewer than k
//! old ones are left. Until then every root is in format 1, and the highest counts, whoever wrote it.

use super::heal::Fix;
use crate::backing::{Batch, GIVE_UP, Lane, Name};
use crate::base::error::{Error, Result};
use crate::crypto::KeyEpoch;
use crate::pool::context::{PoolContext, shard_dir_of};
use crate::pool::members::{Membership, Order, Scan, Table};
use crate::pool::records::{Body, Label, MemberId, Members, Term};

fn is_converted(scan: &Scan) -> bool {
    scan.labels.iter().all(|label| label.as_ref().is_some_and(|label| !label.is_format_1))
}

fn converted(table: &Table) -> Members {
    table.roster().members.keys().copied().filter(|&member| table.scan_of(member).is_some_and(is_converted)).collect()
}

/// Each slot keeps its share, since the two differ while the key is being shared anew.
fn fix_for(context: &PoolContext, table: &Table, member: MemberId, scan: &Scan) -> Fix {
    let mut files = Vec::new();
    for (name, label) in Name::LABELS.into_iter().zip(&scan.labels) {
        let found = label.as_ref().filter(|label| label.pool() == context.id).and_then(|label| label.body.clone().ok());
        let body = found.unwrap_or_else(|| Body::of(&context.keys, table.roster(), member));
        files.push((name, Label::write(&context.keys, KeyEpoch::FIRST, &body)));
    }
    Fix { shard_dir: shard_dir_of(context.id), stamp: scan.stamp, files, try_a_shard: false }
}

/// Succeeds once a root in format 2 may follow. The caller has won `term` in format 1.
pub fn convert_labels(context: &PoolContext, members: &Membership, order: &Order, term: Term) -> Result<()> {
    let everywhere: Vec<usize> = (0..members.table().locations().len()).collect();
    members.rescan(order, everywhere.clone());
    let (mut batch, table) = (Batch::default(), members.table());
    for (member, handle) in table.handles(table.writable(GIVE_UP) - converted(&table)) {
        if let Some(scan) = table.scan_of(member).filter(|scan| !scan.root_files().any(|file| file.deposes(term))) {
            let fix = fix_for(context, &table, member, scan);
            batch.submit(member, &handle.drive, Lane::Ordered, move |backing| fix.apply(backing));
        }
    }
    let before = converted(&table);
    drop(table);
    let results = batch.finish(|done| members.table().may_convert(before | done.iter().copied().collect()));
    for (member, error) in results.into_iter().filter_map(|(member, result)| Some((member, result.err()?))) {
        members.table().note_write_error(member, &error);
    }
    members.rescan(order, everywhere);
    let table = members.table();
    if table.may_convert(converted(&table)) { Ok(()) } else { Err(Error::NotDurable) }
}
