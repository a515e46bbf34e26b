//! Asking before a step that is probably a slip. A script gets the warning, and is not held up.

use std::io::IsTerminal;

use regenfs_engine::base::error::{Context, Error, Result};

pub fn can_ask() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| log::warn!("warning: {warning}"));
}

/// Fails if someone is there to be asked about the `warnings`, and does not agree.
pub fn warn_and_ask(warnings: &[String]) -> Result<()> {
    warn(warnings);
    if warnings.is_empty() || !can_ask() || ask("Go on?")? {
        return Ok(());
    }
    Err(Error::Failed("stopped at your wish\nNothing was changed.".into()))
}

/// No, unless someone is there and says yes.
pub fn ask(question: &str) -> Result<bool> {
    let mut answer = String::new();
    if can_ask() {
        eprint!("{question} [y/N] ");
        std::io::stdin().read_line(&mut answer).cannot("read the answer")?;
    }
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
