//! Names, sizes and times as people read them.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A path as harmless text: control characters and bytes that are not UTF-8 are escaped.
pub fn shown(path: impl AsRef<Path>) -> String {
    let mut text = String::new();
    for chunk in path.as_ref().as_os_str().as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders { text.extend(c.escape_default()) } else { text.push(c) }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// A path as one word of a shell command that is harmless to print.
pub fn quoted(path: impl AsRef<Path>) -> String {
    let bytes = path.as_ref().as_os_str().as_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+:@,=%".contains(byte);
    let text = shown(&path);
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

/// A path for JSON, which does its own escaping but takes only Unicode.
pub fn unicode(path: &Path) -> String {
    path.to_str().map_or_else(|| shown(path), str::to_owned)
}

/// For a sentence that goes into the middle of another.
pub fn lower_first(mut text: String) -> String {
    text.get_mut(..1).into_iter().for_each(str::make_ascii_lowercase);
    text
}

pub fn size(bytes: u64) -> String {
    let unit = (bytes.max(1).ilog2() / 10) as usize;
    let value = bytes as f64 / (1u64 << (10 * unit)) as f64;
    let decimals = usize::from(unit > 0 && value < 99.95);
    format!("{value:.decimals$} {}", ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][unit])
}

/// "1 backing", "2 backings".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn a_name_cannot_steer_the_terminal() {
        assert_eq!(shown(OsStr::from_bytes(b"a\x1b[2J\n\xff \xc3\xa9")), "a\\u{1b}[2J\\n\\xff é");
    }

    #[test]
    fn a_shell_reads_a_quoted_path_back() {
        for path in
            [&b"/mnt/a"[..], b"/my disk/it's $HOME", b"s3://b/p?x=1&y=2", b"a`id`\n\xff", "caf\u{e9}".as_bytes()]
        {
            let line = format!("printf %s {}", quoted(OsStr::from_bytes(path)));
            assert_eq!(std::process::Command::new("bash").args(["-c", &line]).output().unwrap().stdout, path);
        }
    }

    #[test]
    fn sizes_keep_three_digits() {
        assert_eq!([0, 1536, 250 << 20, u64::MAX].map(size), ["0 B", "1.5 KiB", "250 MiB", "16.0 EiB"]);
    }
}
