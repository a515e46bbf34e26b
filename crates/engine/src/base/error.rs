//! The one error type. `fuse` turns it into an errno; on the command line it is a message and an exit code.

use std::fmt::Display;
use std::io;

use rustix::io::Errno;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A POSIX rule forbids the request.
    #[error("{0}")]
    Posix(#[from] Errno),
    #[error("{0}")]
    Usage(String),
    /// Too few backings, or a commit whose data is not at hand.
    #[error("{0}")]
    TooFew(String),
    /// None of the given paths holds a label. They `may_be_absent` backings, or else are surely wrong paths.
    #[error("{text}")]
    NoPool { text: String, may_be_absent: bool },
    /// The commit opens, but some of its files would not.
    #[error("some of its data is not on enough of the backings here")]
    Incomplete,
    #[error("{0}")]
    Passphrase(String),
    /// Stored bytes that are damaged, absent or disputed beyond what the code corrects.
    #[error("{0} cannot be recovered from the backings at hand")]
    Unreadable(&'static str),
    #[error("the pool is read-only: {0}")]
    ReadOnly(&'static str),
    /// A write did not reach enough backings. It may succeed when tried again.
    #[error("too few backings took a write")]
    NotDurable,
    /// Something that cannot be, and so a fault of regenfs, now or when the pool was written.
    #[error("the pool's own records do not add up: {0}")]
    WrongBooks(String),
    /// The snapshot of this name cannot be deleted.
    #[error("the snapshot {0} is held")]
    Held(String),
    #[error("the backings are full")]
    Full,
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub fn exit_code(&self) -> u8 {
        match self {
            Error::Usage(_) => 2,
            Error::TooFew(_) | Error::Incomplete | Error::Unreadable(_) | Error::NotDurable => 4,
            Error::NoPool { may_be_absent, .. } => {
                if *may_be_absent {
                    4
                } else {
                    1
                }
            }
            Error::Passphrase(_) => 5,
            Error::Posix(_)
            | Error::ReadOnly(_)
            | Error::Full
            | Error::WrongBooks(_)
            | Error::Held(_)
            | Error::Failed(_) => 1,
        }
    }

    /// An error that was passed on by another process.
    pub fn with_exit_code(code: u8, message: String) -> Error {
        match code {
            2 => Error::Usage(message),
            4 => Error::TooFew(message),
            5 => Error::Passphrase(message),
            _ => Error::Failed(message),
        }
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An assertion that runs in every build. It fails the work at hand, and not the process, so that the pool stays readable.
pub fn invariant(holds: bool, complaint: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::WrongBooks(complaint())) }
}

pub trait Context<T> {
    /// Says what could not be done, as in "cannot read /a/b: Permission denied".
    fn cannot(self, what: impl Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, what: impl Display) -> Result<T> {
        self.map_err(|error| Error::Failed(format!("cannot {what}: {}", reason(&error.into()))))
    }
}

/// An I/O error's text, without its number.
pub fn reason(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or(&text).to_owned()
}
