//! Paths as text. A name may hold any bytes, so each form here is harmless to print, and tells any two names apart.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// Whether a character could steer a terminal, or reorder what it shows.
fn is_harmful(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether a text can be printed as it is.
pub fn is_printable(text: &str) -> bool {
    !text.contains(is_harmful)
}

/// `write_valid` adds each stretch of UTF-8. The bytes between those become `\xHH`.
fn with_bytes_escaped(path: &Path, write_valid: impl Fn(&mut String, &str)) -> String {
    let mut text = String::new();
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        write_valid(&mut text, chunk.valid());
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    }
    text
}

fn with_escapes(path: &Path, is_escaped: fn(char) -> bool) -> String {
    with_bytes_escaped(path, |text, valid| {
        valid.chars().for_each(|c| if is_escaped(c) { text.extend(c.escape_default()) } else { text.push(c) })
    })
}

/// A path for people. Backslashes are doubled, and control characters and bytes that are not UTF-8 are escaped.
pub fn shown(path: impl AsRef<Path>) -> String {
    with_escapes(path.as_ref(), |c| is_harmful(c) || c == '\\')
}

/// As [`shown`], but backslashes stay: for text that has its escapes already, or that another program compares.
pub fn printable(text: impl AsRef<Path>) -> String {
    with_escapes(text.as_ref(), is_harmful)
}

/// A path as one word of a shell command that is harmless to print.
pub fn quoted(path: impl AsRef<Path>) -> String {
    let bytes = path.as_ref().as_os_str().as_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+:@,=%".contains(byte);
    let text = printable(&path);
    if !bytes.is_empty() && bytes.iter().all(is_plain) {
        text
    } else if text.as_bytes() == bytes && !text.contains('`') {
        format!("'{}'", text.replace('\'', "'\\''"))
    } else {
        let escape = |byte: &u8| if is_plain(byte) { char::from(*byte).to_string() } else { format!("\\x{byte:02x}") };
        format!("$'{}'", bytes.iter().map(escape).collect::<String>())
    }
}

pub fn quoted_list(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> String {
    paths.into_iter().map(quoted).collect::<Vec<_>>().join(" ")
}

/// The byte that the start of `text` stands for in what [`unicode`] gives, if that is an escape.
fn escaped_byte(text: &[u8]) -> Option<u8> {
    let digits = text.strip_prefix(b"\\x")?.get(..2)?;
    let byte = u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
    ((byte >= 0x80 || byte == b'\\') && !digits.iter().any(u8::is_ascii_uppercase)).then_some(byte)
}

/// A path for JSON, which takes only Unicode. A byte that is not UTF-8 becomes `\x80` to `\xff`. A backslash becomes
/// `\x5c` only where it would be read as such an escape, so that nearly every name that is UTF-8 stays as it is.
pub fn unicode(path: &Path) -> String {
    with_bytes_escaped(path, |text, valid| {
        for (at, c) in valid.char_indices() {
            if escaped_byte(&valid.as_bytes()[at..]).is_some() { text.push_str("\\x5c") } else { text.push(c) }
        }
    })
}

/// A path that is serialized as [`unicode`] gives it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct JsonPath(pub PathBuf);

impl From<JsonPath> for String {
    fn from(path: JsonPath) -> String {
        unicode(&path.0)
    }
}

impl From<String> for JsonPath {
    fn from(text: String) -> JsonPath {
        let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
        while let Some(&first) = rest.first() {
            let (byte, len) = escaped_byte(rest).map_or((first, 1), |byte| (byte, 4));
            bytes.push(byte);
            rest = &rest[len..];
        }
        JsonPath(OsString::from_vec(bytes).into())
    }
}

impl JsonPath {
    /// For a path from the pool's top, which is itself called `.`.
    pub fn in_the_pool(path: &Path) -> JsonPath {
        JsonPath(if path.as_os_str().is_empty() { ".".into() } else { path.to_owned() })
    }
}

impl AsRef<Path> for JsonPath {
    fn as_ref(&self) -> &Path {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn a_name_cannot_steer_the_terminal() {
        assert_eq!(shown(OsStr::from_bytes(b"a\x1b[2J\n\xff \xc3\xa9")), "a\\u{1b}[2J\\n\\xff é");
    }

    #[test]
    fn a_shell_reads_a_quoted_path_back() {
        let paths = [
            &b"/mnt/a"[..],
            b"/my disk/it's $HOME",
            b"s3://b/p?x=1&y=2",
            b"a`id`\n\xff",
            b"a\\b",
            "caf\u{e9}".as_bytes(),
        ];
        for path in paths {
            let line = format!("printf %s {}", quoted(OsStr::from_bytes(path)));
            assert_eq!(std::process::Command::new("bash").args(["-c", &line]).output().unwrap().stdout, path);
        }
    }

    #[test]
    fn no_two_names_look_alike_and_json_gives_each_back() {
        let letters = [&b"\\"[..], b"x", b"e9", b"5c", b"\xe9", b"n", b"\n"];
        let mut names = BTreeSet::from([Vec::new()]);
        for _ in 0..5 {
            names.extend(names.clone().iter().flat_map(|name| letters.map(|letter| [name, letter].concat())));
        }
        let paths = || names.iter().map(|name| Path::new(OsStr::from_bytes(name)));
        assert_eq!(paths().map(shown).collect::<BTreeSet<_>>().len(), names.len());
        paths().for_each(|path| assert_eq!(JsonPath::from(unicode(path)).0, path));
    }

    #[test]
    fn json_leaves_usual_backslashes_alone() {
        for name in ["C:\\new\\x", "disk\\x2d1.mount", "\\xE9"] {
            assert_eq!(unicode(name.as_ref()), name);
        }
    }
}
