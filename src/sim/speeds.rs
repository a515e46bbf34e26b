//! Sequential speed on simulated drives of a given pace, with all the real threads.

use std::time::{Duration, Instant};

use super::rig;
use crate::base::error::Result;
use crate::fs::{Ino, NewNode};

/// As the kernel asks.
const REQUEST: usize = 128 << 10;

/// MB/s of writing and then reading `len` bytes on six drives that each move `rate` bytes a second.
/// For the reading, the first takes `latency` longer to answer.
pub fn drive_speeds(rate: Option<f64>, latency: Duration, len: usize) -> [f64; 2] {
    measure(rate, latency, len).expect("nothing fails on these drives")
}

fn measure(rate: Option<f64>, latency: Duration, len: usize) -> Result<[f64; 2]> {
    let disks = rig::threaded_pool()?;
    let service = rig::open_by_default(&disks)?;
    let fs = service.fs();
    service.start();
    disks.iter().for_each(|disk| disk.state.lock().rate = rate);
    let ino = fs.create(Ino::ROOT, Some(b"large"), NewNode { mode: libc::S_IFREG, ..NewNode::default() })?.ino;
    let speed = |each: &dyn Fn(u64) -> Result<()>| {
        let started = Instant::now();
        (0..len as u64)
            .step_by(REQUEST)
            .try_for_each(each)
            .and_then(|()| fs.store().sync())
            .map(|()| len as f64 / 1e6 / started.elapsed().as_secs_f64())
    };
    let block = vec![7; REQUEST];
    let write = speed(&|offset| fs.write(ino, offset, &block, false))?;
    disks[0].state.lock().latency = latency;
    let read = speed(&|offset| fs.read(ino, offset, REQUEST as u32).map(|bytes| assert!(bytes[..] == block)))?;
    service.stop();
    Ok([write, read])
}
