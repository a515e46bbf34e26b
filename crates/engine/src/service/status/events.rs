//! Logs changes of state, and runs `--on-event` for each. The details travel in the environment
//! only, so no path can become part of the command.

use std::process::{Command, Stdio};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use crate::base::clock::poll;
use crate::base::names::{printable, shown};
use crate::base::write_path;
use crate::pool::BackingState;
use crate::service::context::Options;
use crate::service::report::{Health, Status, word};

const QUEUE: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(60);

type Details = Vec<(&'static str, String)>;

pub struct Events {
    last: Option<Status>,
    hook: Option<SyncSender<Details>>,
}

fn run(command: &str, details: Details) -> std::io::Result<()> {
    let mut child = write_path::leave_out(&mut Command::new("/bin/sh"))
        .args(["-c", command])
        .envs(details)
        .stdin(Stdio::null())
        .spawn()?;
    poll(TIME_LIMIT, Duration::from_millis(20), || child.try_wait().map(|status| status.is_some()))?;
    child.kill()?;
    let status = child.wait()?;
    if status.success() { Ok(()) } else { Err(std::io::Error::other(status.to_string())) }
}

impl Events {
    pub fn new(options: &Options) -> Events {
        let hook = options.on_event.clone().map(|command| {
            let (sender, receiver) = sync_channel::<Details>(QUEUE);
            std::thread::spawn(move || {
                for details in receiver {
                    run(&command, details).unwrap_or_else(|error| log::warn!("the --on-event command failed: {error}"));
                }
            });
            sender
        });
        Events { last: None, hook }
    }

    /// A mount that starts out well is no event.
    pub fn observe(&mut self, status: Status) {
        let last = self.last.take();
        let before = last.as_ref().map_or(Health::Healthy, |last| last.state);
        let mut changed = false;
        for backing in &status.backings {
            let old = last.as_ref().and_then(|last| last.backings.iter().find(|old| old.path == backing.path));
            let was = old
                .map_or(if backing.state == BackingState::Spare { backing.state } else { BackingState::Ok }, |old| {
                    old.state
                });
            if was != backing.state || (backing.corrupt_found > 0 && old.is_none_or(|old| old.corrupt_found == 0)) {
                log::info!("{} is {} {}", shown(&backing.path), word(backing.state), printable(&backing.note));
                self.announce(
                    &status,
                    before,
                    [backing.path.clone().into(), word(backing.state), backing.corrupt_found.to_string()],
                );
                changed = true;
            }
        }
        if before != status.state
            || (last.is_none() && status.rolled_back)
            || last.is_some_and(|last| {
                last.data_lost != status.data_lost || last.lost_files.len() < status.lost_files.len()
            })
        {
            log::info!("the pool is {}: {}", word(status.state), status.summary);
            if !changed {
                self.announce(&status, before, Default::default());
            }
        }
        self.last = Some(status);
    }

    fn announce(&self, status: &Status, before: Health, [path, state, corrupt]: [String; 3]) {
        let details = vec![
            ("REGENFS_STATE", word(status.state)),
            ("REGENFS_PREVIOUS_STATE", word(before)),
            ("REGENFS_CAN_LOSE", status.can_lose.to_string()),
            ("REGENFS_DATA_LOST", u8::from(status.data_lost).to_string()),
            ("REGENFS_LOST_FILES", status.lost_files.len().to_string()),
            ("REGENFS_ROLLED_BACK", u8::from(status.rolled_back).to_string()),
            ("REGENFS_SUMMARY", status.summary.clone()),
            ("REGENFS_MOUNTPOINT", status.mountpoint.clone().unwrap_or_default().into()),
            ("REGENFS_BACKING", path),
            ("REGENFS_BACKING_STATE", state),
            ("REGENFS_BACKING_CORRUPT", corrupt),
        ];
        if self.hook.as_ref().is_some_and(|hook| hook.try_send(details).is_err()) {
            log::warn!("the --on-event command is too slow, and has missed an event");
        }
    }
}
