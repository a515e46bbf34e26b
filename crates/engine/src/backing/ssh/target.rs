//! From an ssh URL to a command line. No part of the URL can become an option of `ssh`, or mean
//! anything to the shell at the far end, whichever shell that is.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::Command;

use crate::base::error::{Error, Result};
use crate::base::names::shown;

/// These override the user's configuration, which is made for logging in.
const OPTIONS: [&str; 10] = [
    // A daemon has no terminal to ask on.
    "BatchMode=yes",
    "ServerAliveInterval=30",
    // The link carries our protocol and nothing else.
    "RemoteCommand=none",
    "RequestTTY=no",
    "PermitLocalCommand=no",
    // The far end is not trusted, and gets no way into this machine or its keys.
    "ForwardAgent=no",
    "ForwardX11=no",
    "ClearAllForwardings=yes",
    "Tunnel=no",
    // Ending a link must not end the user's own sessions.
    "ControlMaster=no",
];

pub struct Target {
    user: Option<String>,
    pub host: String,
    pub port: Option<u16>,
    path: String,
}

fn is_word(text: &str, also: &str) -> bool {
    !text.is_empty()
        && !text.starts_with('-')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c) || also.contains(c))
}

/// Undoes the `%XX` of a path that was sent with `--escaped`.
pub fn unescape(text: &OsStr) -> Option<OsString> {
    let mut pieces = text.as_bytes().split(|&byte| byte == b'%');
    let mut bytes = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.extend(hex::decode(digits).ok()?.iter().chain(rest));
    }
    Some(OsString::from_vec(bytes))
}

/// `None` if it is no ssh address.
pub fn host_of(url: &str) -> Option<String> {
    Target::parse(url).ok().map(|target| target.host.to_lowercase())
}

/// The path in the command that a [`Target`] has sent, as a forced command is told it.
pub fn path_in(command: &OsStr) -> Option<OsString> {
    match command.to_str()?.split_whitespace().collect::<Vec<_>>()[..] {
        ["regenfs", "serve", "--stdio", path] => Some(path.into()),
        ["regenfs", "serve", "--stdio", "--escaped", path] => unescape(path.as_ref()),
        _ => None,
    }
}

impl Target {
    pub fn parse(url: &str) -> Result<Target> {
        let parts = || {
            let rest = url.strip_prefix("ssh://")?;
            let (authority, path) = rest.split_at(rest.find('/')?);
            let (user, address) =
                authority.rsplit_once('@').map_or((None, authority), |(user, address)| (Some(user), address));
            let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
                Some((host, port)) => (host, Some(port.parse().ok()?)),
                None => (address, None),
            };
            let numeric = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
            let is_safe = numeric.map_or(is_word(host, ""), |host| is_word(host, ":"))
                && user.is_none_or(|user| is_word(user, "@"));
            is_safe.then(|| Target {
                user: user.map(str::to_owned),
                host: numeric.unwrap_or(host).to_owned(),
                port,
                path: path.to_owned(),
            })
        };
        parts().ok_or_else(|| {
            Error::Usage(format!("{} is no ssh address\nWrite ssh://[user@]host[:port]/path.", shown(url)))
        })
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new("ssh");
        command.arg("-T").args(OPTIONS.iter().flat_map(|option| ["-o", option]));
        command.args(self.user.iter().flat_map(|user| ["-l", user]));
        command.args(self.port.iter().flat_map(|port| ["-p".to_owned(), port.to_string()]));
        let escape = |byte: u8| {
            if byte.is_ascii_alphanumeric() || b"/._-".contains(&byte) {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02x}")
            }
        };
        let path: String = self.path.bytes().map(escape).collect();
        command
            .args(["--", &self.host, "regenfs", "serve", "--stdio"])
            .args((path != self.path).then_some("--escaped"))
            .arg(path);
        command
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_becomes_plain_words() {
        let command = Target::parse("ssh://me@[::1]:2222/my disk/$(x);'%").unwrap().command();
        let words: Vec<&str> =
            command.get_args().skip(1 + 2 * OPTIONS.len()).map(|word| word.to_str().unwrap()).collect();
        assert_eq!(
            words.join(" "),
            "-l me -p 2222 -- ::1 regenfs serve --stdio --escaped /my%20disk/%24%28x%29%3b%27%25"
        );
        assert_eq!(unescape(words[10].as_ref()).unwrap(), "/my disk/$(x);'%");
    }

    #[test]
    fn hosts_and_users_that_could_mean_something_else_are_refused() {
        for url in [
            "ssh://-oProxyCommand=x/a",
            "ssh://-l@h/a",
            "ssh://a b/c",
            "ssh://h`x`/a",
            "ssh://u:pw@h/a",
            "ssh://h:x/a",
            "ssh://h",
            "ssh:///a",
        ] {
            assert!(Target::parse(url).is_err(), "{url}");
        }
    }
}
