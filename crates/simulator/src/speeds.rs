//! Sequential speed on simulated drives of a given pace, with all the real threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::disk::Disk;
use super::mechanics::BYTES_A_SECOND;
use super::rig;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::fs::{Ino, NewNode};
use regenfs_engine::service::Service;

/// As the kernel asks.
const REQUEST: usize = 128 << 10;
static BLOCK: [u8; REQUEST] = [7; REQUEST];

/// MB/s of writing and then reading `len` bytes on six drives that each move `rate` bytes a second.
/// For the reading, the first takes `latency` longer to answer.
pub fn drive_speeds(rate: Option<f64>, latency: Duration, len: usize) -> [f64; 2] {
    measure(rate, latency, len).expect("nothing fails on these drives")
}

/// MB/s on six spinning drives: of writing to a new pool, whose segments are short at first; of writing on; of reading; and
/// of reading with three drives gone.
pub fn spinning_speeds(len: usize) -> [f64; 4] {
    let run = || {
        let (disks, service, ino) = start()?;
        for disk in &disks {
            let mut state = disk.state.lock();
            (state.rate, state.spins) = (Some(BYTES_A_SECOND), true);
        }
        let begun = write(&service, ino, len / 4)?;
        let ino = create(&service, b"second")?;
        let (written, whole) = (write(&service, ino, len)?, read(&service, ino, len)?);
        disks.iter().step_by(2).for_each(|disk| disk.state.lock().absent = true);
        service.fs().pool().watch();
        let degraded = read(&service, ino, len)?;
        service.stop();
        Ok::<_, Error>([begun, written, whole, degraded])
    };
    run().expect("nothing fails on these drives")
}

fn start() -> Result<(Vec<Arc<Disk>>, Arc<Service>, Ino)> {
    let disks = rig::threaded_pool()?;
    let service = rig::open_by_default(&disks)?;
    service.start();
    let ino = create(&service, b"large")?;
    Ok((disks, service, ino))
}

fn create(service: &Service, name: &[u8]) -> Result<Ino> {
    Ok(service.fs().create(Ino::ROOT, Some(name), NewNode { mode: libc::S_IFREG, ..NewNode::default() })?.ino)
}

fn speed(service: &Service, len: usize, each: impl Fn(u64) -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    (0..len as u64).step_by(REQUEST).try_for_each(each).and_then(|()| service.fs().store().sync())?;
    Ok(len as f64 / 1e6 / started.elapsed().as_secs_f64())
}

fn write(service: &Service, ino: Ino, len: usize) -> Result<f64> {
    speed(service, len, |offset| service.fs().write(ino, offset, &BLOCK, false))
}

fn read(service: &Service, ino: Ino, len: usize) -> Result<f64> {
    speed(service, len, |offset| {
        service.fs().read(ino, offset, REQUEST as u32).map(|bytes| assert!(bytes[..] == BLOCK))
    })
}

fn measure(rate: Option<f64>, latency: Duration, len: usize) -> Result<[f64; 2]> {
    let (disks, service, ino) = start()?;
    disks.iter().for_each(|disk| disk.state.lock().rate = rate);
    let written = write(&service, ino, len)?;
    disks[0].state.lock().latency = latency;
    let speeds = [written, read(&service, ino, len)?];
    service.stop();
    Ok(speeds)
}
