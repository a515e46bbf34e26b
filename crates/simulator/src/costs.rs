//! What everyday work costs on simulated spinning drives. One thread does it all, so no two segments
//! are read or written at once.

use std::sync::Arc;

use super::disk::Disk;
use super::mechanics::Usage;
use super::rig;
use crate::scheduler;
use regenfs_engine::backing::SegmentId;
use regenfs_engine::base::clock;
use regenfs_engine::base::error::Result;
use regenfs_engine::base::text::size;
use regenfs_engine::code::Request;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{Ino, NewNode};
use regenfs_engine::pool::Settings;

const LARGE: u64 = 256 << 20;
const PIECE: u32 = 1 << 20;
const SMALL_FILES: u32 = 10_000;

/// Of all drives together, since this was last asked.
pub fn take_usage(disks: &[Arc<Disk>]) -> Usage {
    let mut total = Usage::default();
    for disk in disks {
        let usage = std::mem::take(&mut disk.mechanics.lock().usage);
        total.requests += usage.requests;
        total.syncs += usage.syncs;
        total.bytes_read += usage.bytes_read;
        total.bytes_written += usage.bytes_written;
    }
    total
}

/// A table in Markdown, for the default pool on six drives.
pub fn drive_costs() -> String {
    std::thread::spawn(measure).join().expect("the simulation panicked").expect("nothing fails on these drives")
}

fn measure() -> Result<String> {
    scheduler::start();
    let disks: Vec<Arc<Disk>> = (0..6).map(|number| Disk::new(number, 1 << 40)).collect();
    let entropy = Arc::new(Entropy::seeded(1));
    rig::create(&disks, 0, Request::default().resolve(disks.len()).expect("the default"), &entropy)?;
    let mut table =
        String::from("| work | drive time, s | requests | syncs | read | written |\n|---|---|---|---|---|---|\n");
    let mut row = |name: &str, work: &dyn Fn() -> Result<()>| {
        take_usage(&disks);
        let started = clock::now();
        work()?;
        let (seconds, Usage { requests, syncs, bytes_read, bytes_written }) =
            (clock::since(started).as_secs_f64(), take_usage(&disks));
        table += &format!(
            "| {name} | {seconds:.2} | {requests} | {syncs} | {} | {} |\n",
            size(bytes_read),
            size(bytes_written)
        );
        Ok::<(), regenfs_engine::base::error::Error>(())
    };
    let open = || rig::open_with_cache(&disks, Settings::default(), &entropy, regenfs_engine::fs::DEFAULT_CACHE);
    let service = open()?;
    let (fs, store) = (service.fs(), service.fs().store());
    let create = |name: &[u8]| fs.create(Ino::ROOT, Some(name), NewNode { mode: libc::S_IFREG, ..NewNode::default() });
    let (large, small, piece) = (create(b"large")?.ino, create(b"small")?.ino, vec![7; PIECE as usize]);
    let offsets = || (0..LARGE).step_by(PIECE as usize);
    row("write 256 MiB", &|| {
        offsets().try_for_each(|offset| fs.write(large, offset, &piece, false)).and_then(|()| store.sync())
    })?;
    fs.write(small, 0, &piece[..100], false).and_then(|()| store.sync())?;
    row("100 bytes and `fsync`", &|| fs.write(small, 100, &piece[..100], false).and_then(|()| store.sync()))?;
    row("100 bytes and a commit", &|| fs.write(small, 200, &piece[..100], false).and_then(|()| store.commit()))?;
    row("mount, and read the first file", &|| open()?.fs().read(small, 0, 300).map(|_| ()))?;
    row("read 256 MiB", &|| offsets().try_for_each(|offset| fs.read(large, offset, PIECE).map(|_| ())))?;
    rig::settle(&service);
    row("scrub", &|| {
        fs.pool().members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
        while service.maintain(true) {}
        Ok(())
    })?;
    disks[0].state.lock().replace_with(Default::default());
    row("rebuild a drive", &|| {
        assert!(rig::settle(&service));
        Ok(())
    })?;
    row("rewrite it all under a new key, as a reshape does", &|| {
        rig::on_keys(&service, regenfs_engine::service::KeyAction::Rotate)?;
        assert!(rig::settle(&service) && !fs.pool().members.roster().is_rotating());
        Ok(())
    })?;
    let more = create(b"more")?.ino;
    row("write 1 GiB more", &|| {
        (0..4 * LARGE)
            .step_by(PIECE as usize)
            .try_for_each(|offset| fs.write(more, offset, &piece, false))
            .and_then(|()| store.sync())
    })?;
    let mut twins = |what: &str| {
        let segments = store.commit_view().segments(SegmentId::FIRST, None, usize::MAX)?;
        let twins: u64 = segments.iter().filter(|segment| segment.is_twin).map(|segment| segment.stored()).sum();
        let share = 100.0 * twins as f64 / store.commit_view().stored_bytes() as f64;
        table += &format!("\nThe second copy of the metadata is {share:.3}% of what is stored {what}.");
        Ok::<(), regenfs_engine::base::error::Error>(())
    };
    twins("for those files")?;
    fs.forget_all();
    fs.remove(Ino::ROOT, b"large", false)?;
    fs.remove(Ino::ROOT, b"more", false)?;
    for number in 0..SMALL_FILES {
        fs.write(create(format!("file-{number}").as_bytes())?.ino, 0, &piece[..8 << 10], false)?;
    }
    assert!(rig::settle(&service));
    twins("for files of 8 KiB")?;
    Ok(table)
}
