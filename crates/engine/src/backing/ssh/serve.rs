//! The far end: serves one directory on standard input and output, until the input ends.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;

use parking_lot::Mutex;

use super::protocol::{self, Call, GREETING, MAX_BULK, reply};
use crate::backing::{Backing, Expected, Folder, Local, MAX_PAGES, Name, SegmentId};
use crate::base::buffer::Buffer;
use crate::code::gf::{Matrix, Plan};

/// Calls that are worked on at once.
const WORKERS: usize = 16;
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

fn answer(backing: &Local, head: &[u8], bulk: &[u8]) -> (Vec<u8>, Buffer) {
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
        Ok(Call::List(expected, folder, from, tidy)) => reply(backing.list(expected, folder, from, tidy)),
        Ok(Call::ListParts(expected, subdir)) => reply(backing.list_parts(expected, subdir)),
        Ok(Call::Stage(expected, id)) => reply(backing.stage(expected, id, bulk)),
        Ok(Call::Publish(expected, ids)) => reply(backing.publish(expected, &ids)),
        Ok(Call::Fences | Call::Format2) => reply(Ok(())),
        Ok(Call::Look) => reply(backing.look()),
        Ok(Call::Probe(shard_dir)) => reply(backing.probe(shard_dir)),
        Ok(Call::Create) => reply(backing.create()),
        Ok(Call::MakeSubdirs(expected)) => reply(backing.make_subdirs(expected)),
        Ok(Call::RemoveSubdirs(expected)) => reply(backing.remove_subdirs(expected)),
        Ok(Call::Put(expected, name)) => reply(backing.put(expected, name, bulk)),
        Ok(Call::Overwrite(expected, name, offset @ ..MAX_OFFSET)) => {
            reply(backing.overwrite(expected, name, offset, bulk))
        }
        Ok(Call::RootsStamp(expected)) => reply(backing.roots_stamp(expected)),
        Ok(Call::Delete(expected, name)) => reply(backing.delete(expected, name)),
        Ok(Call::Overwrite(..)) | Err(_) => reply(Err::<(), _>(invalid())),
    };
    (head, Buffer::new(0))
}

pub fn serve(directory: &Path) -> io::Result<()> {
    let backing = Local::without_open_files(directory);
    // Each worker takes its turn at reading, so no more calls are in memory than are being worked on.
    let input = Mutex::new(Some(BufReader::new(File::from(io::stdin().as_fd().try_clone_to_owned()?))));
    let output = Mutex::new(File::from(io::stdout().as_fd().try_clone_to_owned()?));
    output.lock().write_all(GREETING.as_bytes())?;
    let next = || {
        let mut input = input.lock();
        let frame = protocol::read_frame(input.as_mut()?, |_| Some(MAX_BULK)).inspect_err(|_| *input = None);
        Some(frame).filter(|frame| !frame.as_ref().is_err_and(|error| error.kind() == ErrorKind::UnexpectedEof))
    };
    let work = || {
        std::iter::from_fn(next).try_for_each(|frame| {
            let protocol::Frame { id, head, bulk } = frame?;
            let (head, bulk) = answer(&backing, &head, &bulk);
            protocol::write_frame(&mut *output.lock(), id, &head, &bulk)
        })
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..WORKERS).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::backing::{Overview, ShardDir};

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_call_makes_the_far_end_panic_or_write_outside(kind in 0..9usize, patch in prop::collection::vec((0..120usize, any::<u8>()), 1..4)) {
            println!("seed 9");
            // In memory, syncs cost nothing.
            let top = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
            let backing = Local::new(&top.path().join("served"));
            let (expected, id) = (|| backing.probe(ShardDir::default()).unwrap().stamp.as_expected(ShardDir::default()), SegmentId::first_with(7));
            backing.create().and_then(|()| backing.make_subdirs(expected())).and_then(|()| backing.put(expected(), Name::Shard(id), &[7; 64])).unwrap();
            let calls = [
                Call::Read(expected(), Name::Shard(id), vec![0..9, 20..30]),
                Call::Project(expected(), id, vec![vec![1, 2], vec![0, 3]], 32),
                Call::Put(expected(), Name::Shard(id)),
                Call::Overwrite(expected(), Name::Format1Log, 0),
                Call::Format1List(expected(), 0, true),
                Call::List(expected(), id.folder(), None, true),
                Call::Stage(expected(), id),
                Call::Publish(expected(), vec![id]),
                Call::ListParts(expected(), 0),
            ];
            let mut call = calls.into_iter().nth(kind).unwrap().encode();
            let len = call.len();
            patch.iter().for_each(|&(at, byte)| call[at % len] = byte);
            prop_assert!(protocol::parse_reply::<()>(&answer(&backing, &call, b"bulk").0).is_some());
            prop_assert_eq!(top.path().read_dir().unwrap().count(), 1);
            protocol::parse_reply::<Overview>(&call);
        }
    }
}
