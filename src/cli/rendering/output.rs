//! Standard output.

use std::io::Write;

use regenfs_engine::base::error::{Context, Result};

/// A line on standard output.
pub fn say(text: impl std::fmt::Display) -> Result<()> {
    stream(|out| writeln!(out, "{text}"))
}

/// Lets `write` write to standard output. A reader that has gone, such as `head`, is no error.
pub fn stream(write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.cannot("write to standard output"),
    }
}

pub fn say_json(value: &impl serde::Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value).cannot("write JSON")?)
}
