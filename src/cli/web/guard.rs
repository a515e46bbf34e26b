//! Who may see the page: whoever has the token, and has come by one of this machine's own names. The second keeps out a
//! web site whose name has been pointed at this machine.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use hyper::header::{AUTHORIZATION, HOST};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::{quoted, shown};

const TOKEN_LENS: std::ops::RangeInclusive<usize> = 16..=256;

/// It needs no escapes in an address or in HTML.
pub struct Token(String);

impl Token {
    pub fn random() -> Token {
        Token(hex::encode(rand::random::<[u8; 16]>()))
    }

    pub fn from_file(path: &Path) -> Result<Token> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(4096).read_to_end(&mut bytes))
            .cannot(format_args!("read {}", shown(path)))?;
        let text = String::from_utf8_lossy(&bytes);
        let text = text.trim_start_matches('\u{feff}').trim();
        if !TOKEN_LENS.contains(&text.len()) || !text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
            return Err(Error::Usage(format!(
                "{} holds no token, which is one line of 16 to 256 letters, digits, - and _\n`openssl rand -hex 16 >{}` makes one.",
                shown(path),
                quoted(path.with_extension("new-token"))
            )));
        }
        Ok(Token(text.to_owned()))
    }
}

pub struct Guard {
    token: Token,
    listener: SocketAddr,
    hostname: String,
}

impl Guard {
    pub fn new(token: Token, listener: SocketAddr) -> Guard {
        Guard { token, listener, hostname: rustix::system::uname().nodename().to_string_lossy().to_lowercase() }
    }

    pub fn token(&self) -> &str {
        &self.token.0
    }

    /// What to open in a browser.
    pub fn address(&self) -> String {
        let place = match self.listener.ip().is_unspecified() {
            true => format!("{}:{}", self.hostname, self.listener.port()),
            false => self.listener.to_string(),
        };
        format!("http://{place}/?token={}", self.token())
    }

    /// Any port will do, since a tunnel may lead here from another.
    fn is_own(&self, host: &str) -> bool {
        let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else { return false };
        let (name, is_public) = (authority.host().to_lowercase(), !self.listener.ip().is_loopback());
        match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => address.is_loopback() || is_public,
            Err(_) => {
                name == "localhost"
                    || (is_public && [&self.hostname, &format!("{}.local", self.hostname)].contains(&&name))
            }
        }
    }

    /// If the request is refused, it says why.
    pub fn check(&self, request: &Parts) -> Result<(), &'static str> {
        let hosts: Vec<_> = request.headers.get_all(HOST).iter().collect();
        if !matches!(hosts[..], [host] if host.to_str().is_ok_and(|host| self.is_own(host))) {
            return Err("This page is not served under that name. Use the address that `regenfs web` has printed.");
        }
        let in_the_address =
            request.uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("token="));
        let bearer = || request.headers.get(AUTHORIZATION)?.to_str().ok()?.strip_prefix("Bearer ");
        // Hashes are compared in constant time.
        let is_right = |given: &str| blake3::hash(given.as_bytes()) == blake3::hash(self.token().as_bytes());
        if in_the_address.or_else(bearer).is_some_and(is_right) {
            Ok(())
        } else {
            Err("The token is missing or wrong. Use the address that `regenfs web` has printed.")
        }
    }
}

#[test]
fn a_name_counts_only_if_it_is_this_machines() {
    let listening_on =
        |address: &str| Guard { token: Token::random(), listener: address.parse().unwrap(), hostname: "nas".into() };
    let (local, public) = (listening_on("127.0.0.1:80"), listening_on("0.0.0.0:80"));
    for (host, expected) in [
        ("127.0.0.1:8080", [true, true]),
        ("[::1]:80", [true, true]),
        ("LocalHost", [true, true]),
        ("192.0.2.7:80", [false, true]),
        ("NAS:80", [false, true]),
        ("nas.local", [false, true]),
        ("nas.example", [false, false]),
        ("localhost.example:80", [false, false]),
        ("127.0.0.1.example", [false, false]),
        ("example@localhost", [false, false]),
        ("", [false, false]),
    ] {
        assert_eq!([local.is_own(host), public.is_own(host)], expected, "{host}");
    }
}
