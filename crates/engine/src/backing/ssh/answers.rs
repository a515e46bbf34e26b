//! What the far end does for each call. A call may come from an attacker.

use std::io::{self, ErrorKind};
use std::ops::Range;

use super::protocol::{Call, MAX_BULK, reply};
use crate::backing::retention::Keeper;
use crate::backing::{Backing, Challenge, Expected, Folder, Local, MAX_PAGES, Name, SegmentId};
use crate::base::buffer::Buffer;
use crate::code::gf::{Matrix, Plan};

const MAX_ROWS: usize = 256;
/// Nothing that is written in place lies further into its file.
const MAX_OFFSET: u64 = 16 << 20;

fn invalid() -> io::Error {
    ErrorKind::InvalidInput.into()
}

/// What follows the end of a file is not sent.
fn read(spans: &[Range<u64>], fetch: impl FnOnce(&mut [u8]) -> io::Result<usize>) -> io::Result<(u64, Buffer)> {
    let add =
        |sum: u64, span: &Range<u64>| sum.checked_add(span.end.checked_sub(span.start).filter(|_| span.end < 1 << 40)?);
    let mut bytes =
        Buffer::new(spans.iter().try_fold(0, add).filter(|&len| len <= MAX_BULK as u64).ok_or_else(invalid)? as usize);
    let count = fetch(&mut bytes)?;
    let zeros = bytes[count..].iter().rev().take_while(|&&byte| byte == 0).count();
    bytes.truncate(bytes.len() - zeros);
    Ok((count as u64, bytes))
}

fn project(
    backing: &Local,
    expected: Expected,
    id: SegmentId,
    rows: &[Vec<u8>],
    len: usize,
) -> io::Result<((), Buffer)> {
    let width = rows.first().map_or(0, Vec::len);
    if len == 0
        || rows.len() * len > MAX_BULK
        || rows.len().max(width) > MAX_ROWS
        || rows.iter().any(|row| row.len() != width)
    {
        return Err(invalid());
    }
    let plan = Plan::from_matrix(&Matrix::from_rows(width, rows));
    let start_of = |row: usize| (id.header_len() + row * len) as u64;
    let spans: Vec<Range<u64>> = plan.reads().iter().map(|&row| start_of(row)..start_of(row + 1)).collect();
    let (count, stored) = read(&spans, |into| backing.read_once(expected, Name::Shard(id), &spans, into))?;
    if count as usize != spans.len() * len {
        return Err(ErrorKind::NotFound.into());
    }
    let mut sent = Buffer::new(rows.len() * len);
    plan.apply(
        |row| &stored[plan.reads().partition_point(|&other| other < row) * len..][..len],
        &mut sent.chunks_mut(len).collect::<Vec<_>>(),
    );
    Ok(((), sent))
}

fn list_whole(backing: &Local, expected: Expected, digit: u8, tidy: bool) -> io::Result<((), Buffer)> {
    let (mut ids, mut from) = (Vec::new(), None);
    for _ in 0..MAX_PAGES {
        let page = backing.list(expected, Folder::Subdir(digit), from, tidy)?;
        for name in page.names {
            if let Name::Shard(id) = name {
                ids.extend(id.bytes);
            }
        }
        from = page.rest;
        if from.is_none() {
            break;
        }
    }
    Ok(((), ids.into()))
}

fn with_bulk(outcome: io::Result<(impl borsh::BorshSerialize, Buffer)>) -> (Vec<u8>, Buffer) {
    let mut bulk = Buffer::new(0);
    (reply(outcome.map(|(value, bytes)| (value, bulk = bytes).0)), bulk)
}

fn prove(backing: &Local, expected: Expected, id: SegmentId, challenge: Challenge) -> io::Result<((), Buffer)> {
    if challenge.is_valid() { Ok(((), backing.prove(expected, id, challenge)?)) } else { Err(invalid()) }
}

/// Runs `write`, once the `keeper` has what it would replace.
fn keeping<T>(
    (backing, keeper): (&Local, Option<&Keeper>),
    expected: Expected,
    name: Name,
    write: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    match keeper {
        Some(keeper) => keeper.before_writing(backing, expected, name, write),
        None => write(),
    }
}

/// The reply's head and bulk.
pub fn answer(backing: &Local, keeper: Option<&Keeper>, head: &[u8], bulk: &[u8]) -> (Vec<u8>, Buffer) {
    let both = (backing, keeper);
    let head = match Call::decode(head) {
        Ok(Call::Read(expected, name, spans)) => {
            return with_bulk(read(&spans, |into| backing.read(expected, name, &spans, into)));
        }
        Ok(Call::ReadOnce(expected, name, spans)) => {
            return with_bulk(read(&spans, |into| backing.read_once(expected, name, &spans, into)));
        }
        Ok(Call::Project(expected, id, rows, len)) => {
            return with_bulk(project(backing, expected, id, &rows, len as usize));
        }
        Ok(Call::Format1Project(expected, id, rows, len)) => {
            return with_bulk(project(backing, expected, SegmentId::unordered(id), &rows, len as usize));
        }
        Ok(Call::Format1List(expected, digit, tidy)) => return with_bulk(list_whole(backing, expected, digit, tidy)),
        Ok(Call::Prove(expected, id, challenge)) => return with_bulk(prove(backing, expected, id, challenge)),
        Ok(Call::Retention) => reply(Ok(keeper.map_or(0, Keeper::seconds))),
        Ok(Call::List(expected, folder, from, tidy)) => reply(backing.list(expected, folder, from, tidy)),
        Ok(Call::ListParts(expected, subdir)) => reply(backing.list_parts(expected, subdir)),
        Ok(Call::Stage(expected, id)) => reply(backing.stage(expected, id, bulk)),
        Ok(Call::Publish(expected, ids)) => reply(match keeper {
            Some(keeper) => keeper.publish(backing, expected, &ids),
            None => backing.publish(expected, &ids),
        }),
        Ok(Call::Fences | Call::Format2) => reply(Ok(())),
        Ok(Call::Look) => reply(backing.look()),
        Ok(Call::Probe(shard_dir)) => reply(backing.probe(shard_dir)),
        Ok(Call::Create) => reply(backing.create()),
        Ok(Call::MakeSubdirs(expected)) => reply(backing.make_subdirs(expected)),
        Ok(Call::RemoveSubdirs(expected)) => reply(backing.remove_subdirs(expected)),
        Ok(Call::Put(expected, name)) => reply(keeping(both, expected, name, || backing.put(expected, name, bulk))),
        Ok(Call::Overwrite(expected, name, offset @ ..MAX_OFFSET)) => {
            reply(keeping(both, expected, name, || backing.overwrite(expected, name, offset, bulk)))
        }
        Ok(Call::RootsStamp(expected)) => reply(backing.roots_stamp(expected)),
        Ok(Call::Delete(expected, name)) => reply(match keeper {
            Some(keeper) => keeper.delete(backing, expected, name),
            None => backing.delete(expected, name),
        }),
        Ok(Call::Overwrite(..)) | Err(_) => reply(Err::<(), _>(invalid())),
    };
    (head, Buffer::new(0))
}
