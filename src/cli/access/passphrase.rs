//! Gets a passphrase, and makes the same bytes of it however it was saved or typed.

use std::io::{IsTerminal, Read};
use std::path::Path;
use std::process::{Command, Stdio};

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use regenfs_engine::base::error::{Error, Result, reason};
use regenfs_engine::base::names::shown;
use regenfs_engine::crypto::{KeyMemory, MaintenanceKey, Passphrase};

use crate::cli::arguments::args::Key;

const MAX_LEN: usize = 64 << 10;

/// Nothing here grows a buffer, since that would leave a copy behind that is never wiped.
fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    let zeros_at = |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    // Text has no zero bytes, unless it is UTF-16 or UTF-32.
    let (width, little) = match bytes {
        [0xff, 0xfe, 0, 0, ..] => (4, true),
        [0, 0, 0xfe, 0xff, ..] => (4, false),
        [0xff, 0xfe, ..] => (2, true),
        [0xfe, 0xff, ..] => (2, false),
        _ if bytes.contains(&0) => (2, zeros_at(1) >= zeros_at(0)),
        _ => (1, true),
    };
    let unit = |unit: &[u8]| {
        (0..width).fold(0, |value, i| value << 8 | u32::from(unit[if little { width - 1 - i } else { i }]))
    };
    let units = bytes.len().is_multiple_of(width).then(|| bytes.chunks(width).map(unit))?;
    match width {
        1 => text.push_str(str::from_utf8(bytes).ok()?),
        2 => char::decode_utf16(units.map(|unit| unit as u16)).try_for_each(|c| c.map(|c| text.push(c))).ok()?,
        _ => units.map(char::from_u32).try_for_each(|c| c.map(|c| text.push(c)))?,
    }
    (!text.contains('\0')).then_some(text)
}

/// Line ends become LF and go from the end; accents are composed; the result is UTF-8.
fn normalize(bytes: &[u8]) -> Result<Passphrase, &'static str> {
    let text =
        decode(bytes).ok_or("it is not UTF-8 or UTF-16 text; convert it with iconv, or a binary key with base64")?;
    let mut chars = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).nfc().peekable();
    let mut normal = Zeroizing::new(String::with_capacity(3 * text.len()));
    while let Some(c) = chars.next() {
        if c != '\r' || chars.peek() != Some(&'\n') {
            normal.push(if c == '\r' { '\n' } else { c });
        }
    }
    if normal.is_empty() { Err("it is empty") } else { Ok(Zeroizing::new(normal.as_bytes().to_vec())) }
}

fn unusable(source: &str, why: &str) -> Error {
    Error::Passphrase(format!("cannot use the passphrase from {source}: {why}"))
}

fn read(source: &str, from: std::io::Result<impl Read>) -> Result<Passphrase> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_LEN));
    from.and_then(|from| from.take(MAX_LEN as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| unusable(source, &reason(&error)))?;
    if bytes.len() > MAX_LEN { Err("it is longer than 64 KiB") } else { normalize(&bytes) }
        .map_err(|why| unusable(source, why))
}

pub fn from_file(path: &Path) -> Result<Passphrase> {
    read(&shown(path), std::fs::File::open(path))
}

/// What a passphrase has that is hard to see, and that its owner probably does not count as part of it.
fn oddity(passphrase: &[u8]) -> Option<&'static str> {
    let text = str::from_utf8(passphrase).ok()?;
    let oddities = [
        (text.lines().next().is_some_and(|first| first.trim().is_empty()), "begins with a blank line"),
        (text.ends_with(char::is_whitespace), "ends with blanks"),
        (text.starts_with(char::is_whitespace), "begins with blanks"),
        (text.contains('\n'), "has more than one line"),
    ];
    oddities.into_iter().find(|(is_so, _)| *is_so).map(|(_, oddity)| oddity)
}

/// Adds the likely cause to the refusal of a passphrase.
pub fn explain(error: Error, passphrase: Option<&[u8]>) -> Error {
    match (&error, passphrase.and_then(oddity)) {
        (Error::Passphrase(text), Some(oddity)) => {
            let (refusal, step) = text.split_once('\n').unwrap_or((text, ""));
            Error::Passphrase(format!(
                "{refusal}\nThe one given {oddity}, and all of that counts as part of it. {step}"
            ))
        }
        _ => error,
    }
}

/// For a passphrase that is about to be set.
pub fn warn_if_odd(passphrase: &Passphrase) {
    oddity(passphrase).inspect(|oddity| {
        log::warn!("warning: the new passphrase {oddity}; all of that counts, also when you type it")
    });
}

/// For the `--key-memory` of a passphrase that is about to be set.
pub fn warn_if_cheap(memory: Option<KeyMemory>) {
    if memory.is_some_and(|memory| memory < KeyMemory::USUAL) {
        log::warn!("warning: with less --key-memory than 64M, guessing is cheaper; use a long, random passphrase");
    }
}

pub fn maintenance_key(path: &Path) -> Result<MaintenanceKey> {
    let refusal = |why: &str| Error::Passphrase(format!("cannot use the maintenance key from {}: {why}", shown(path)));
    std::fs::metadata(path).map_err(|error| refusal(&reason(&error)))?;
    let parsed = from_file(path).ok().and_then(|text| MaintenanceKey::parse(&text));
    parsed.ok_or_else(|| refusal("it holds none\nGive a file that `regenfs key maintenance` has written."))
}

fn ask(prompt: &str) -> Result<Passphrase> {
    let typed =
        Zeroizing::new(rpassword::prompt_password(prompt).map_err(|error| unusable("the terminal", &reason(&error)))?);
    normalize(typed.as_bytes()).map_err(|why| unusable("the terminal", why))
}

impl Key {
    /// From the file or command, if one was named.
    pub fn given(&self) -> Result<Option<Passphrase>> {
        let Some(command) = &self.passcommand else { return self.passfile.as_deref().map(from_file).transpose() };
        let failed = |why: String| unusable("--passcommand", &why);
        let mut child = crate::cli::system::process::pass_on_inherited(&mut Command::new("/bin/sh"))
            .arg("-c")
            .arg(command)
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|error| failed(reason(&error)))?;
        let output = read("--passcommand", child.stdout.take().ok_or(std::io::ErrorKind::BrokenPipe.into()));
        let status = child.wait().map_err(|error| failed(reason(&error)))?;
        if status.success() { output.map(Some) } else { Err(failed(format!("it ended with {status}"))) }
    }

    /// For an existing pool. `None` if there is no terminal to ask on.
    pub fn existing(&self) -> Result<Option<Passphrase>> {
        match self.given()? {
            None if std::io::stdin().is_terminal() => ask("Passphrase: ").map(Some),
            given => Ok(given),
        }
    }
}

/// Asks twice. `alternatives` names the flags that do without a terminal.
pub fn ask_new(alternatives: &str) -> Result<Passphrase> {
    if !std::io::stdin().is_terminal() {
        return Err(Error::Passphrase(format!(
            "there is no terminal to ask for a passphrase\nGive {alternatives}. Nothing was changed."
        )));
    }
    let passphrase = ask("New passphrase: ")?;
    if passphrase == ask("The same again: ")? {
        Ok(passphrase)
    } else {
        Err(Error::Passphrase("the two passphrases differ\nNothing was changed.".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_a_passphrase_gives_the_same_bytes() {
        for text in [
            "caf\u{e9} \u{1f511}",
            "cafe\u{301} \u{1f511}\n",
            "\u{feff}caf\u{e9} \u{1f511}\r\n",
            "caf\u{e9} \u{1f511}\r\n\r\n",
        ] {
            let encodings: [Vec<u8>; 3] = [
                text.into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            ];
            encodings.iter().for_each(|bytes| {
                assert_eq!(&normalize(bytes).unwrap()[..], "caf\u{e9} \u{1f511}".as_bytes(), "{bytes:?}")
            });
        }
    }

    #[test]
    fn spaces_and_further_lines_count() {
        assert_eq!(&normalize(b" two \r\nlines \n").unwrap()[..], b" two \nlines ");
    }

    #[test]
    fn an_empty_file_and_a_legacy_code_page_are_refused() {
        assert!(normalize(b"\xef\xbb\xbf\n").is_err() && normalize(b"caf\xe9\n").is_err());
    }
}
