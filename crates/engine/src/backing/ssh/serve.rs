//! The far end: serves one directory on standard input and output, until the input ends.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::answers::answer;
use super::confinement::Confinement;
use super::protocol::{self, Frame, GREETING, MAX_BULK, reply};
use super::target::path_in;
use crate::backing::Local;
use crate::backing::retention::Keeper;
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};

/// Calls that are worked on at once.
const WORKERS: usize = 16;

pub struct FarEnd {
    backing: Local,
    confinement: Option<Confinement>,
    keeper: Option<Arc<Keeper>>,
}

/// What the client has asked for, if sshd runs a forced command in its place.
fn clients_path() -> Result<Option<PathBuf>> {
    let Some(command) = std::env::var_os("SSH_ORIGINAL_COMMAND") else { return Ok(None) };
    let path = path_in(&command).ok_or(Error::Usage("this key serves only ssh:// backings of regenfs".into()))?;
    Ok(Some(path.into()))
}

impl FarEnd {
    /// Without a `directory`, it serves the client's path below `root`, or else `root` itself.
    pub fn new(directory: Option<&Path>, root: Option<&Path>, retain: Option<Duration>) -> Result<FarEnd> {
        let directory = match (directory, root) {
            (Some(directory), _) => directory.to_owned(),
            (None, Some(root)) => clients_path()?.unwrap_or(root.into()),
            (None, None) => return Err(Error::Usage("give a directory, or --root".into())),
        };
        let confinement = root.map(|root| Confinement::new(root, &directory)).transpose()?;
        let directory = confinement.as_ref().map_or(directory, Confinement::directory);
        Ok(FarEnd {
            backing: Local::without_open_files(&directory),
            confinement,
            keeper: retain.map(|retain| Arc::new(Keeper::new(&directory, retain))),
        })
    }

    pub(super) fn answer(&self, head: &[u8], bulk: &[u8]) -> (Vec<u8>, Buffer) {
        match self.confinement.as_ref().map_or(Ok(()), Confinement::check_for_links) {
            Ok(()) => answer(&self.backing, self.keeper.as_deref(), head, bulk),
            refusal => (reply(refusal), Buffer::new(0)),
        }
    }

    pub fn serve(&self) -> io::Result<()> {
        if let Some(keeper) = self.keeper.clone() {
            std::thread::spawn(move || {
                loop {
                    // What cannot be deleted now is tried again.
                    let _ = keeper.expire();
                    std::thread::sleep(keeper.interval_length());
                }
            });
        }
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
                let Frame { id, head, bulk } = frame?;
                let (head, bulk) = self.answer(&head, &bulk);
                protocol::write_frame(&mut *output.lock(), id, &head, &bulk)
            })
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..WORKERS).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
        })
    }
}
