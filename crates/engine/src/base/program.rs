//! Asks another program for a short answer.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::fs::{MemfdFlags, memfd_create};

use super::clock::poll;

const MOST_BYTES: u64 = 1 << 20;

/// What `command` prints, unless it fails. See [`run`].
pub fn output_of(command: &mut Command, limit: Duration, on_overrun: impl FnOnce(Child)) -> io::Result<Vec<u8>> {
    let (status, output) = run(command, limit, on_overrun)?;
    if status.success() { Ok(output) } else { Err(io::Error::other(format!("it ended with {status}"))) }
}

/// How `command` ends, and what it prints. One that overruns `limit` is killed and handed to `on_overrun`, which has to
/// wait for it at some time.
pub fn run(
    command: &mut Command,
    limit: Duration,
    on_overrun: impl FnOnce(Child),
) -> io::Result<(ExitStatus, Vec<u8>)> {
    let mut output = File::from(memfd_create("output", MemfdFlags::CLOEXEC)?);
    let mut child = command.stdin(Stdio::null()).stdout(output.try_clone()?).spawn()?;
    if !poll(limit, Duration::from_millis(10), || child.try_wait().map(|status| status.is_some()))? {
        let _ = child.kill();
        on_overrun(child);
        return Err(io::Error::new(io::ErrorKind::TimedOut, format!("it has not ended in {} s", limit.as_secs())));
    }
    let status = child.wait()?;
    let mut bytes = Vec::new();
    output.rewind()?;
    output.take(MOST_BYTES).read_to_end(&mut bytes).map(|_| (status, bytes))
}

#[test]
fn a_program_answers_fails_or_is_killed() {
    let (minute, mut was_killed) = (Duration::from_secs(60), false);
    assert_eq!(output_of(Command::new("echo").arg("yes"), minute, drop).unwrap(), b"yes\n");
    assert!(output_of(&mut Command::new("false"), minute, drop).is_err());
    let reap = |mut child: Child| was_killed = child.wait().unwrap().code().is_none();
    let late = output_of(Command::new("sleep").arg("60"), Duration::ZERO, reap);
    assert!(late.unwrap_err().kind() == io::ErrorKind::TimedOut && was_killed);
}
