//! `event test`: runs the hook as an event would.

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::names::printable;
use crate::service::context::Context;
use crate::service::events::{Event, EventKind};
use crate::service::status::status;

#[derive(Serialize, Deserialize)]
pub struct HookTest {
    /// The lines that the hook has printed, fit for a terminal.
    pub output: Vec<String>,
    pub failure: Option<String>,
}

pub fn test_the_hook(cx: &Context) -> Result<HookTest> {
    let hook = cx.hook().ok_or(Error::Failed(
        "this mount has no hook, so nobody is told of events\nMount the pool again, with --on-event COMMAND.".into(),
    ))?;
    let (event, status) = (Event::new(EventKind::Test, "This is a test.".into()), status(cx));
    let (output, failure) = hook.test(event.variables(&status, status.state));
    Ok(HookTest { output: String::from_utf8_lossy(&output).lines().map(printable).collect(), failure })
}
