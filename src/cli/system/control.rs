//! How commands reach a running mount: one request and its reply, as lines of JSON, over an
//! abstract socket named after the mount's device. A reply that grows with the pool comes in parts.
//!
//! Each end checks who the other is. Only the mount's owner and root may command it, and only a
//! process of its owner may answer for it.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::mount_table::Mount;
use regenfs_engine::service::{Reply, Request, SendPart};

const GREETING: &str = "regenfs";
const MAX_REQUEST: u64 = 256 << 20;
const SEND_BUFFER: usize = 64 << 10;
const GREETING_WAIT: Duration = Duration::from_secs(10);

/// An error travels as its exit code and message.
type Answer = Result<Reply, (u8, String)>;

fn prefix(device: &str) -> String {
    format!("regenfs/control/{device}/")
}

/// The process and user at the other end.
pub fn peer(socket: &impl AsFd) -> Option<(u32, u32)> {
    let (mut peer, mut len) = (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as libc::socklen_t);
    // SAFETY: `peer` is the structure that this option fills, and `len` is its size. rustix is no
    // use here: a peer in another PID namespace has pid 0, which its type cannot hold.
    let failed = unsafe {
        libc::getsockopt(
            socket.as_fd().as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        )
    };
    (failed == 0).then_some((peer.pid as u32, peer.uid))
}

/// A stream to each process of the mount's owner that listens for its device, with the pid.
fn listeners(mount: &Mount) -> Vec<(UnixStream, u32)> {
    let (sockets, prefix) = (std::fs::read("/proc/net/unix").unwrap_or_default(), prefix(&mount.device));
    let sockets = String::from_utf8_lossy(&sockets);
    let names: std::collections::BTreeSet<&str> =
        sockets.lines().filter_map(|line| line.split_once(" @")).map(|line| line.1).collect();
    let dial = |name: &str| {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
        peer(&stream).filter(|&(_, uid)| Some(uid) == mount.owner).map(|(pid, _)| (stream, pid))
    };
    names.into_iter().filter(|name| name.starts_with(&prefix)).filter_map(dial).collect()
}

fn is_in_state(pid: u32, state: char) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| status.contains(&format!("\nState:\t{state}")))
}

/// Whether the main thread of a process has ended, and nobody has reaped it yet.
fn has_ended(pid: u32) -> bool {
    is_in_state(pid, 'Z')
}

/// Whether the daemon was killed, and a thread that is stuck in the kernel keeps its files open.
pub fn is_stuck(mount: &Mount) -> bool {
    let listeners = listeners(mount);
    !listeners.is_empty() && listeners.iter().all(|(_, pid)| has_ended(*pid))
}

/// Whether the daemon has been stopped by a signal, so that touching the mount would hang.
pub fn is_stopped(mount: &Mount) -> bool {
    listeners(mount).iter().any(|(_, pid)| is_in_state(*pid, 'T'))
}

pub fn unexpected() -> Error {
    Error::Failed("the daemon gave an unexpected reply".into())
}

pub struct Connection {
    stream: BufReader<UnixStream>,
    pub pid: u32,
}

impl Connection {
    /// To the daemon that serves `mount`, if it lives and, where given, has that pid.
    pub fn to(mount: &Mount, pid: Option<u32>) -> Option<Connection> {
        let is_wanted = |theirs: u32| pid.is_none_or(|pid| pid == theirs) && !has_ended(theirs);
        listeners(mount).into_iter().filter(|(_, theirs)| is_wanted(*theirs)).find_map(|(stream, theirs)| {
            stream.set_read_timeout(Some(GREETING_WAIT)).ok()?;
            let mut connection = Connection { stream: BufReader::new(stream), pid: theirs };
            connection.receive::<String>().filter(|greeting| greeting == GREETING)?;
            connection.stream.get_ref().set_read_timeout(None).ok().map(|()| connection)
        })
    }

    /// A reply that takes longer counts as none.
    pub fn waiting_at_most(self, patience: Duration) -> Result<Connection> {
        self.stream.get_ref().set_read_timeout(Some(patience)).cannot("set a time limit").map(|()| self)
    }

    /// Says whether the other end is still there.
    fn send(&mut self, message: &impl Serialize) -> bool {
        let mut writer = BufWriter::with_capacity(SEND_BUFFER, self.stream.get_mut());
        serde_json::to_writer(&mut writer, message).is_ok()
            && writer.write_all(b"\n").and_then(|()| writer.flush()).is_ok()
    }

    /// `None` if the other end has gone.
    fn receive_line(&mut self, limit: u64) -> Option<Vec<u8>> {
        let mut line = Vec::new();
        self.stream.by_ref().take(limit).read_until(b'\n', &mut line).ok()?;
        line.ends_with(b"\n").then_some(line)
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        serde_json::from_slice(&self.receive_line(MAX_REQUEST)?).ok()
    }

    pub fn call(&mut self, request: &Request) -> Result<Reply> {
        self.send(request);
        self.reply()
    }

    pub fn reply(&mut self) -> Result<Reply> {
        let ended = || {
            Err(Error::Failed("the daemon ended before it answered\nMount the pool again; its work resumes.".into()))
        };
        self.further_reply().unwrap_or_else(ended)
    }

    /// `None` if the daemon sends no more.
    pub fn further_reply(&mut self) -> Option<Result<Reply>> {
        let answer = serde_json::from_slice::<Answer>(&self.receive_line(u64::MAX)?).map_err(|_| unexpected());
        Some(answer.and_then(|answer| answer.map_err(|(code, message)| Error::with_exit_code(code, message))))
    }

    fn answer(&mut self, reply: Result<Reply>) {
        self.send(&reply.map_err(|error| (error.exit_code(), error.to_string())));
    }

    fn send_part(&mut self, part: Reply) -> Result<()> {
        self.send(&Answer::Ok(part)).then_some(()).ok_or(Error::Failed("the command has ended".into()))
    }
}

/// Those who wait for the daemon's end.
pub struct Server {
    waiters: Mutex<Vec<Connection>>,
    /// Ends the mount at once.
    abandon: Box<dyn Fn() + Send + Sync>,
}

impl Server {
    /// `fuse` is the mount's connection to the kernel.
    pub fn start(
        device: &str,
        fuse: OwnedFd,
        execute: impl Fn(&Request, SendPart) -> Result<Reply> + Send + Sync + 'static,
        abandon: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Server>> {
        let name = format!("{}{:016x}", prefix(device), rand::random::<u64>());
        let listener = SocketAddr::from_abstract_name(name)
            .and_then(|at| UnixListener::bind_addr(&at))
            .cannot("listen for commands")?;
        let (server, execute) =
            (Arc::new(Server { waiters: Mutex::default(), abandon: Box::new(abandon) }), Arc::new(execute));
        let waiters = server.clone();
        std::thread::spawn(move || {
            // Once we are unmounted, our device number may be another mount's.
            for stream in listener.incoming().flatten().filter(|_| is_connected(&fuse)) {
                let (pid, uid) = peer(&stream).unwrap_or((0, u32::MAX));
                let mut connection = Connection { stream: BufReader::new(stream), pid };
                connection.send(&GREETING);
                if ![0, rustix::process::geteuid().as_raw()].contains(&uid) {
                    connection.answer(Err(Error::Failed(
                        "permission denied: only the owner of this mount and root may command it".into(),
                    )));
                    continue;
                }
                let (server, execute) = (waiters.clone(), execute.clone());
                std::thread::spawn(move || server.serve(connection, &*execute));
            }
        });
        Ok(server)
    }

    fn serve(&self, mut connection: Connection, execute: &dyn Fn(&Request, SendPart) -> Result<Reply>) {
        let Some(request) = connection.receive::<Request>() else {
            return connection.answer(Err(Error::Failed(
                "the daemon is of another release, and does not know this command\nUnmount the pool, and mount it again.".into(),
            )));
        };
        let reply = execute(&request, &mut |part| connection.send_part(part));
        if !matches!(request, Request::AwaitExit | Request::Abandon) || reply.is_err() {
            return connection.answer(reply);
        }
        let mut waiters = self.waiters.lock();
        connection.answer(reply);
        waiters.push(connection);
        if matches!(request, Request::Abandon) {
            (self.abandon)();
        }
    }

    pub fn finish(&self, reply: impl Fn() -> Result<Reply>) {
        self.waiters.lock().drain(..).for_each(|mut waiter| waiter.answer(reply()));
    }
}

fn is_connected(fuse: &OwnedFd) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let mut fds = [PollFd::new(fuse, PollFlags::empty())];
    poll(&mut fds, Some(&Timespec::default())).is_ok() && !fds[0].revents().contains(PollFlags::ERR)
}
