//! One running `ssh`, with many calls under way on it. Anything unexpected ends it.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::protocol::{self, Call, GREETING};
use crate::backing::backoff::unreachable;
use crate::backing::line::{Line, Load, Transfer};
use crate::base::buffer::Buffer;
use crate::base::error::reason;
use crate::base::names::shown;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// How often a waiting call looks whether it is hopeless.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How long to wait for what a far end that has failed still has to say.
const LAST_WORDS: Duration = Duration::from_secs(2);
const SFTP_HELLO: [u8; 9] = [0, 0, 0, 5, 1, 0, 0, 0, 3];
const SFTP_ONLY: &str = "the far end offers only SFTP, and an ssh backing has to run regenfs there; mount it with sshfs, and give that directory";
const OLD_RELEASE: &str = "the far end runs an older regenfs, which cannot hold format 2; upgrade regenfs there";
pub const GARBAGE: &str = "the far end answers with garbage";

/// A reply's head and bulk.
type Answer = (Vec<u8>, Buffer);

#[derive(Default)]
struct Calls {
    last: u32,
    /// Each with the bulk bytes that its reply may have.
    waiting: HashMap<u32, (usize, mpsc::Sender<Answer>)>,
    failure: Option<String>,
}

pub struct Link {
    child: Mutex<Child>,
    input: Mutex<ChildStdin>,
    calls: Mutex<Calls>,
    /// See [`Call::Retention`]. A far end of an earlier release leaves it empty.
    pub retention: OnceLock<u64>,
}

/// The last things that `ssh` has said, once it has ended.
fn collect_complaints(mut errors: impl Read + Send + 'static) -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let (mut text, mut chunk) = (Vec::new(), [0; 1024]);
        while let Ok(count @ 1..) = errors.read(&mut chunk) {
            text.drain(..text.len().saturating_sub(chunk.len()));
            text.extend_from_slice(&chunk[..count]);
        }
        let text = String::from_utf8_lossy(&text);
        let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        sender.send(shown(lines[lines.len().saturating_sub(2)..].join(" ")))
    });
    receiver
}

/// Such a host says so, or refuses the command, or answers [`SFTP_HELLO`] with its version.
fn offers_only_sftp(greeting: &[u8], complaints: &str) -> bool {
    let said = format!("{} {complaints}", String::from_utf8_lossy(greeting)).to_lowercase();
    let refusals = ["sftp connections only", "sftp only", "only sftp", "allowed commands:", "exec request failed"];
    refusals.iter().any(|refusal| said.contains(refusal)) || matches!(greeting, [0, 0, _, _, 2, ..])
}

fn explain(greeting: &[u8], complaints: &str) -> String {
    match greeting {
        _ if offers_only_sftp(greeting, complaints) => SFTP_ONLY.into(),
        [] if complaints.contains("regenfs") && complaints.contains("not found") => {
            format!("regenfs is not installed at the far end, or not in its PATH: {complaints}")
        }
        [] if complaints.contains("Host key") => {
            format!("its host key is unknown or has changed; connect once with ssh to check it: {complaints}")
        }
        [] => format!("ssh has ended: {complaints}"),
        _ if greeting.starts_with(&GREETING.as_bytes()[..GREETING.len() - 2]) => {
            "the far end's regenfs speaks another version; install the same on both".into()
        }
        _ => "the far end does not answer as regenfs; its login scripts may be printing something".into(),
    }
}

impl Link {
    pub fn connect(mut command: Command) -> Result<Arc<Link>, String> {
        // In a group of its own, so that Ctrl-C does not cut the link before the last commit.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        let mut child = command.spawn().map_err(|error| format!("cannot run ssh: {}", reason(&error)))?;
        let ((input, output), errors) =
            child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take()).ok_or("ssh has no pipes")?;
        // Larger pipes mean fewer wake-ups, but small ones work too.
        let _ = (rustix::pipe::fcntl_setpipe_size(&input, 1 << 20), rustix::pipe::fcntl_setpipe_size(&output, 1 << 20));
        let (child, input) = (Mutex::new(child), Mutex::new(input));
        let link = Arc::new(Link { child, input, calls: Mutex::default(), retention: OnceLock::new() });
        let (complaints, weak, (greeted, greeting)) =
            (collect_complaints(errors), Arc::downgrade(&link), mpsc::channel());
        std::thread::spawn(move || {
            let (mut output, mut line) = (BufReader::new(output), Vec::new());
            let is_read = output.by_ref().take(256).read_until(b'\n', &mut line).is_ok();
            if greeted.send(line).is_ok() && is_read {
                Link::receive(&weak, output);
            }
        });
        match greeting.recv_timeout(CONNECT_TIMEOUT) {
            Ok(line) if line == GREETING.as_bytes() => link.check_release().map(|()| link),
            Ok(line) => Err(explain(&line, &complaints.recv_timeout(LAST_WORDS).unwrap_or_default())),
            Err(_) => {
                // An SFTP server waits for the client to speak first. Its answer has no line end, and
                // so arrives when ssh has ended.
                let _ = link.input.lock().write_all(&SFTP_HELLO);
                let early = greeting.recv_timeout(LAST_WORDS);
                drop(link);
                let answer = early.or_else(|_| greeting.recv_timeout(LAST_WORDS)).unwrap_or_default();
                Err(if offers_only_sftp(&answer, "") { SFTP_ONLY } else { "ssh does not get through in time" }.into())
            }
        }
    }

    fn receive(link: &Weak<Link>, mut output: BufReader<ChildStdout>) {
        loop {
            let frame = protocol::read_frame(&mut output, |id| {
                link.upgrade()?.calls.lock().waiting.get(&id).map(|call| call.0)
            });
            let Some(link) = link.upgrade() else { return };
            match frame {
                Ok(protocol::Frame { id, head, bulk }) => {
                    _ = link.calls.lock().waiting.remove(&id).map(|(_, caller)| caller.send((head, bulk)))
                }
                Err(error) => {
                    return drop(link.end(if error.kind() == io::ErrorKind::InvalidData {
                        GARBAGE
                    } else {
                        "the link was lost"
                    }));
                }
            }
        }
    }

    fn check_release(&self) -> Result<(), String> {
        let ask = |call: Call| {
            let answer = self.exchange(call, &[], 0, &Line::default().begin(Load::default()));
            answer.map(|(head, _)| head).map_err(|error| reason(&error))
        };
        if let Ok(seconds) = protocol::parse_reply::<u64>(&ask(Call::Retention)?).ok_or(GARBAGE)? {
            self.retention.get_or_init(|| seconds);
            return Ok(());
        }
        protocol::parse_reply::<()>(&ask(Call::Format2)?).ok_or(GARBAGE)?.map_err(|_| OLD_RELEASE.into())
    }

    pub fn failure(&self) -> Option<String> {
        self.calls.lock().failure.clone()
    }

    fn end(&self, why: &str) -> io::Error {
        let mut calls = self.calls.lock();
        calls.waiting.clear();
        // It may have ended by itself.
        let _ = self.child.lock().kill();
        unreachable(calls.failure.get_or_insert_with(|| why.to_owned()).clone())
    }

    pub fn exchange(&self, call: Call, bulk: &[u8], most: usize, transfer: &Transfer) -> io::Result<Answer> {
        let ((sender, receiver), mut calls) = (mpsc::channel(), self.calls.lock());
        calls.failure.as_ref().map_or(Ok(()), |why| Err(unreachable(why)))?;
        calls.last = calls.last.wrapping_add(1);
        let id = calls.last;
        calls.waiting.insert(id, (most, sender));
        drop(calls);
        let looks = || std::iter::repeat(LOOK_EVERY).take_while(|_| !transfer.is_hopeless());
        let input = looks().find_map(|time| self.input.try_lock_for(time));
        let mut input = input.ok_or_else(|| self.end("the far end takes nothing"))?;
        protocol::write_frame(&mut *input, id, &call.encode(), bulk).map_err(|_| self.end("the link was lost"))?;
        drop(input);
        let answer =
            looks().map(|time| receiver.recv_timeout(time)).find(|got| !matches!(got, Err(RecvTimeoutError::Timeout)));
        answer.and_then(Result::ok).ok_or_else(|| self.end("the far end does not answer"))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let child = self.child.get_mut();
        let _ = child.kill().and_then(|()| child.wait());
    }
}
