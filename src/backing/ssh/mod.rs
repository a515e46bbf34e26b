//! A backing on another machine: the system's `ssh` runs `regenfs serve --stdio` there.
//! The far end never sees the key, and nothing that it says is trusted.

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

pub use serve::serve;
pub use target::unescape;

use super::backoff::{Backoff, unreachable};
use super::{Backing, Contents, Grip, Home, Name, Place, SegmentId, Space, Stamp, fill, fingerprint};
use crate::buffer::Buffer;
use crate::error::Result;
use crate::gf::{Gf256, Matrix};
use link::Link;
use protocol::{Call, MAX_BULK};
use target::Target;

const PROBE_EVERY: Duration = Duration::from_secs(15);

pub struct Ssh {
    url: String,
    target: Target,
    link: Mutex<Option<Arc<Link>>>,
    backoff: Backoff,
}

impl Ssh {
    pub fn new(url: &str) -> Result<Ssh> {
        Ok(Ssh {
            url: url.to_owned(),
            target: Target::parse(url)?,
            link: Mutex::default(),
            backoff: Backoff::default(),
        })
    }

    fn link(&self) -> io::Result<Arc<Link>> {
        let mut link = self.link.lock();
        if let Some(why) = link.as_ref().and_then(|link| link.failure()) {
            *link = None;
            return Err(self.backoff.fail(why));
        }
        self.backoff.check()?;
        Ok(match &*link {
            Some(link) => link.clone(),
            None => link.insert(Link::connect(self.target.command()).map_err(|why| self.backoff.fail(why))?).clone(),
        })
    }

    /// The reply's value, and up to `most` bytes that come with it.
    fn exchange<T: BorshDeserialize>(&self, call: Call, bulk: &[u8], most: usize) -> io::Result<(T, Buffer)> {
        let (head, bulk) = self.link()?.exchange(call, bulk, most)?;
        let value = protocol::parse_reply(&head).ok_or_else(|| unreachable(link::GARBAGE))?;
        self.backoff.succeed();
        Ok((value?, bulk))
    }

    fn call<T: BorshDeserialize>(&self, call: Call) -> io::Result<T> {
        self.exchange(call, &[], 0).map(|(value, _)| value)
    }

    /// Checks a fence from here, if the far end does not. That leaves a moment between check and write.
    fn check_fence(&self, grip: Grip) -> io::Result<()> {
        if grip.fence.is_none() || self.link()?.honours_fences()? {
            return Ok(());
        }
        grip.check_fence(self.roots_stamp(grip)?)
    }
}

impl Backing for Ssh {
    fn look(&self) -> io::Result<(Place, Contents)> {
        let (mut place, contents): (Place, Contents) = self.call(Call::Look)?;
        // It goes into every root.
        place.mountpoint.truncate(1024);
        Ok((Place { path: self.url.clone().into(), ..place }, contents))
    }

    fn probe(&self, home: Home) -> io::Result<(Stamp, Space)> {
        let (stamp, space): (Stamp, Space) = self.call(Call::Probe(home))?;
        let [size, free] = [space.size, space.free].map(|bytes| bytes.min(1 << 56));
        Ok((stamp, Space { size, free, device: fingerprint((&self.target.host, self.target.port, space.device)) }))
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

    fn furnish(&self, grip: Grip) -> io::Result<()> {
        self.call(Call::Furnish(grip))
    }

    fn unfurnish(&self, grip: Grip) -> io::Result<()> {
        self.call(Call::Unfurnish(grip))
    }

    fn read(&self, grip: Grip, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        let (count, bytes): (u64, _) = self.exchange(Call::Read(grip, name, spans.to_vec()), &[], into.len())?;
        fill(into, &bytes);
        Ok(into.len().min(count as usize))
    }

    fn computes(&self) -> bool {
        true
    }

    fn project(&self, grip: Grip, id: SegmentId, projection: &Matrix<Gf256>, into: &mut [u8]) -> io::Result<()> {
        let rows = projection.rows().map(<[u8]>::to_vec).collect();
        let ((), bytes) =
            self.exchange(Call::Project(grip, id, rows, (into.len() / projection.height()) as u32), &[], into.len())?;
        fill(into, &bytes);
        Ok(())
    }

    fn put(&self, grip: Grip, name: Name, bytes: &[u8]) -> io::Result<()> {
        self.check_fence(grip)?;
        self.exchange(Call::Put(grip, name), bytes, 0).map(|((), _)| ())
    }

    fn overwrite(&self, grip: Grip, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        let call = Call::Overwrite(grip, name, offset);
        if self.link()?.honours_fences()? {
            return self.exchange(call, bytes, 0).map(|(roots, _)| roots);
        }
        self.check_fence(grip)?;
        self.exchange::<()>(call, bytes, 0)?;
        self.roots_stamp(grip)
    }

    fn roots_stamp(&self, grip: Grip) -> io::Result<u64> {
        self.call(Call::RootsStamp(grip))
    }

    fn delete(&self, grip: Grip, name: Name) -> io::Result<()> {
        self.check_fence(grip)?;
        self.call(Call::Delete(grip, name))
    }

    fn list(&self, grip: Grip, shelf: u8, tidy: bool) -> io::Result<Vec<SegmentId>> {
        let ((), ids) = self.exchange(Call::List(grip, shelf, tidy), &[], MAX_BULK)?;
        Ok(ids.as_chunks().0.iter().map(|&id| SegmentId(id)).collect())
    }
}
