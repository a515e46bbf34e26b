//! Standard output.

use std::io::Write;

use crate::base::error::{Context, Result};

/// A line on standard output. A reader that has gone, such as `head`, is no error.
pub fn say(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.cannot("write to standard output"),
    }
}

pub fn say_json(value: &impl serde::Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value).cannot("write JSON")?)
}
