//! A backing on another machine: the system's `ssh` runs `regenfs serve --stdio` there.
//! The far end never sees the key, and nothing that it says is trusted.

mod answers;
mod confinement;
#[cfg(test)]
mod hostile_client;
mod link;
mod protocol;
mod serve;
mod target;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use borsh::BorshDeserialize;
use parking_lot::Mutex;

pub use serve::FarEnd;
pub use target::{host_of, unescape};

use super::backoff::{Backoff, unreachable};
use super::line::{Line, Load};
use super::{
    Backing, Bookmark, Challenge, Expected, Folder, Listing, Name, Overview, Place, Probe, SegmentId, ShardDir, Space,
    fill, fingerprint, progress,
};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::code::gf::{Gf256, Matrix};
use link::Link;
use protocol::Call;
use target::Target;

const PROBE_EVERY: Duration = Duration::from_secs(15);

pub struct Ssh {
    url: String,
    target: Target,
    link: Mutex<Option<Arc<Link>>>,
    backoff: Backoff,
    line: Line,
    /// As the last link had it. Asking that one might wait for a connection.
    retention: Mutex<Option<u64>>,
}

impl Ssh {
    pub fn new(url: &str) -> Result<Ssh> {
        Ok(Ssh {
            url: url.to_owned(),
            target: Target::parse(url)?,
            link: Mutex::default(),
            backoff: Backoff::default(),
            line: Line::default(),
            retention: Mutex::default(),
        })
    }

    fn link(&self) -> io::Result<Arc<Link>> {
        let mut link = self.link.lock();
        if let Some(why) = link.as_ref().and_then(|link| link.failure()) {
            *link = None;
            return Err(self.backoff.fail(why));
        }
        self.backoff.check()?;
        if let Some(link) = &*link {
            return Ok(link.clone());
        }
        let new = Link::connect(self.target.command()).map_err(|why| self.backoff.fail(why))?;
        *self.retention.lock() = new.retention.get().copied();
        Ok(link.insert(new).clone())
    }

    /// The reply's value, and up to `most` bytes that come with it.
    fn exchange<T: BorshDeserialize>(&self, call: Call, bulk: &[u8], most: usize) -> io::Result<(T, Buffer)> {
        let link = self.link()?;
        let transfer = progress::expect_a_transfer(&self.line, Load { sent: bulk.len(), received: most });
        let (head, bulk) = link.exchange(call, bulk, most, &transfer)?;
        transfer.note_answer();
        progress::note();
        let value = protocol::parse_reply(&head).ok_or_else(|| unreachable(link::GARBAGE))?;
        self.backoff.succeed();
        Ok((value?, bulk))
    }

    fn call<T: BorshDeserialize>(&self, call: Call) -> io::Result<T> {
        self.exchange(call, &[], 0).map(|(value, _)| value)
    }

    fn fetch(&self, call: Call, into: &mut [u8]) -> io::Result<usize> {
        let (count, bytes): (u64, _) = self.exchange(call, &[], into.len())?;
        fill(into, &bytes);
        Ok(into.len().min(count as usize))
    }
}

impl Backing for Ssh {
    fn look(&self) -> io::Result<Overview> {
        progress::expect_a_long_step();
        let Overview { mut place, contents } = self.call(Call::Look)?;
        // It goes into every root.
        place.mountpoint.truncate(1024);
        Ok(Overview { place: Place { path: self.url.clone().into(), ..place }, contents })
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        let Probe { stamp, space } = self.call(Call::Probe(shard_dir))?;
        let [size, free] = [space.size, space.free].map(|bytes| bytes.min(1 << 56));
        let device = fingerprint((&self.target.host, self.target.port, space.device));
        Ok(Probe { stamp, space: Space { size, free, device } })
    }

    fn probe_interval(&self) -> Duration {
        let is_up = self.link.try_lock().is_some_and(|link| link.as_ref().is_some_and(|link| link.failure().is_none()));
        if is_up && !self.backoff.is_failing() { PROBE_EVERY } else { Duration::ZERO }
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn create(&self) -> io::Result<()> {
        self.call(Call::Create)
    }

    fn make_subdirs(&self, expected: Expected) -> io::Result<()> {
        self.call(Call::MakeSubdirs(expected))
    }

    fn remove_subdirs(&self, expected: Expected) -> io::Result<()> {
        self.call(Call::RemoveSubdirs(expected))
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        self.fetch(Call::Read(expected, name, spans.to_vec()), into)
    }

    fn read_once(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        self.fetch(Call::ReadOnce(expected, name, spans.to_vec()), into)
    }

    /// The far end drops all of a file after such a read. If that fails, so does the read that follows.
    fn uncache(&self, expected: Expected, name: Name) {
        let _ = self.read_once(expected, name, std::slice::from_ref(&(0..1)), &mut [0]);
    }

    fn computes(&self) -> bool {
        true
    }

    fn project(
        &self,
        expected: Expected,
        id: SegmentId,
        projection: &Matrix<Gf256>,
        into: &mut [u8],
    ) -> io::Result<()> {
        let rows = projection.rows().map(<[u8]>::to_vec).collect();
        let ((), bytes) = self.exchange(
            Call::Project(expected, id, rows, (into.len() / projection.height()) as u32),
            &[],
            into.len(),
        )?;
        fill(into, &bytes);
        Ok(())
    }

    fn retention(&self) -> Option<u64> {
        *self.retention.lock()
    }

    fn proves(&self) -> bool {
        self.retention().is_some()
    }

    fn prove(&self, expected: Expected, id: SegmentId, challenge: Challenge) -> io::Result<Buffer> {
        let len = id.header_len() + challenge.answer_len();
        self.exchange(Call::Prove(expected, id, challenge), &[], len).map(|((), answer)| answer)
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        self.exchange(Call::Put(expected, name), bytes, 0).map(|((), _)| ())
    }

    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()> {
        self.exchange(Call::Stage(expected, id), bytes, 0).map(|((), _)| ())
    }

    fn publish(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        progress::expect_a_long_step();
        self.call(Call::Publish(expected, ids.to_vec()))
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        self.exchange(Call::Overwrite(expected, name, offset), bytes, 0).map(|(roots, _)| roots)
    }

    fn roots_stamp(&self, expected: Expected) -> io::Result<u64> {
        self.call(Call::RootsStamp(expected))
    }

    fn delete(&self, expected: Expected, name: Name) -> io::Result<()> {
        self.call(Call::Delete(expected, name))
    }

    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, tidy: bool) -> io::Result<Listing> {
        progress::expect_a_long_step();
        self.call(Call::List(expected, folder, from, tidy))
    }

    fn list_parts(&self, expected: Expected, subdir: u8) -> io::Result<Vec<Folder>> {
        progress::expect_a_long_step();
        self.call(Call::ListParts(expected, subdir))
    }
}
