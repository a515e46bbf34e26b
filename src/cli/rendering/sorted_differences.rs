//! Sorts the differences between two trees in little memory. They are kept in sorted runs, which compress well since
//! neighbours share most of their paths. A temporary file would leave the pool's names on the system's drive.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufRead, BufReader, BufWriter, Cursor, Write};

use zstd::stream::{Decoder, Encoder};

use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::fs::Difference;

/// About so many bytes are sorted at once.
const RUN: usize = 16 << 20;
/// Reading a run back takes two to the power of this many bytes.
const WINDOW: u32 = 17;

type Run = BufReader<Decoder<'static, Cursor<Vec<u8>>>>;

#[derive(Default)]
pub struct Sorter {
    unsorted: Vec<Difference>,
    bytes: usize,
    /// Each is a series of lines of JSON, compressed.
    runs: Vec<Vec<u8>>,
}

fn next_of(run: &mut Run) -> io::Result<Option<Difference>> {
    let mut line = Vec::new();
    Ok((run.read_until(b'\n', &mut line)? > 0).then(|| serde_json::from_slice(&line)).transpose()?)
}

impl Sorter {
    pub fn add(&mut self, difference: Difference) -> Result<()> {
        self.bytes += difference.weight();
        self.unsorted.push(difference);
        if self.bytes >= RUN { self.end_run().cannot("sort the differences") } else { Ok(()) }
    }

    fn end_run(&mut self) -> io::Result<()> {
        let mut encoder = Encoder::new(Vec::new(), 1)?;
        encoder.window_log(WINDOW)?;
        let mut writer = BufWriter::new(encoder);
        self.unsorted.sort_unstable();
        for difference in self.unsorted.drain(..) {
            serde_json::to_writer(&mut writer, &difference)?;
            writer.write_all(b"\n")?;
        }
        self.bytes = 0;
        self.runs.push(writer.into_inner().map_err(|error| error.into_error())?.finish()?);
        Ok(())
    }

    /// Visits all that was added, in order, with each replacement [as one difference](Difference::absorb).
    pub fn each(mut self, mut visit: impl FnMut(Difference) -> io::Result<()>) -> io::Result<()> {
        self.end_run()?;
        let open = |bytes: Vec<u8>| Decoder::with_buffer(Cursor::new(bytes)).map(BufReader::new);
        let mut runs: Vec<Run> = self.runs.into_iter().map(open).collect::<io::Result<_>>()?;
        let (mut heads, mut pending) = (BinaryHeap::new(), None::<Difference>);
        for (i, run) in runs.iter_mut().enumerate() {
            heads.extend(next_of(run)?.map(|first| Reverse((first, i))));
        }
        while let Some(Reverse((next, i))) = heads.pop() {
            heads.extend(next_of(&mut runs[i])?.map(|following| Reverse((following, i))));
            if !pending.as_mut().is_some_and(|pending| pending.absorb(&next)) {
                pending.replace(next).map_or(Ok(()), &mut visit)?;
            }
        }
        pending.map_or(Ok(()), visit)
    }
}

#[test]
fn a_removal_and_an_addition_in_different_runs_become_one_modification_in_its_place() {
    use regenfs_engine::fs::Change::*;
    let of = |path: &str, change| Difference { path: path.into(), change, is_directory: false };
    let (mut sorter, mut found) = (Sorter::default(), Vec::new());
    for run in
        [[of("c", Added), of("b", Added)], [of("d", Removed), of("a", Modified)], [of("e", Added), of("b", Removed)]]
    {
        run.into_iter().try_for_each(|difference| sorter.add(difference)).unwrap();
        sorter.end_run().unwrap();
    }
    sorter
        .each(|difference| {
            found.push(difference);
            Ok(())
        })
        .unwrap();
    assert_eq!(found, [of("a", Modified), of("b", Modified), of("c", Added), of("d", Removed), of("e", Added)]);
}
