//! Backings as people write them: lists, globs, relative paths and links.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use regenfs_engine::backing::{Drive, backing_at, is_url};
use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::pool::Given;

/// A path that takes longer to resolve lies on a hung drive, and is taken as written.
const RESOLVE_WAIT: Duration = Duration::from_millis(700);
const MAX_LINKS: usize = 40;

/// Without `.`, `..` and trailing slashes. Links stay, unless `..` makes them matter.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    if is_url(path) {
        return Ok(path.to_string_lossy().trim_end_matches('/').into());
    } else if path.as_os_str().is_empty() {
        return Err(Error::Usage("an empty path was given".into()));
    }
    let path: PathBuf =
        std::path::absolute(path).cannot(format_args!("resolve {}", shown(path)))?.components().collect();
    Ok(if path.components().any(|part| part == Component::ParentDir) { resolve(&path, MAX_LINKS) } else { path })
}

/// Like `realpath -m`: what does not exist is kept as written.
fn resolve(path: &Path, links: usize) -> PathBuf {
    let mut resolved = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            resolved.pop();
        } else if let (Ok(target), 1..) = (resolved.join(part).read_link(), links) {
            resolved = resolve(&resolved.join(target), links - 1);
        } else {
            resolved.push(part);
        }
    }
    resolved
}

/// Follows the links in absolute paths.
pub fn real(paths: &[PathBuf]) -> Vec<PathBuf> {
    let (sender, receiver) = mpsc::channel();
    for (i, path) in paths.iter().cloned().enumerate().filter(|(_, path)| !is_url(path)) {
        let sender = sender.clone();
        std::thread::spawn(move || sender.send((i, resolve(&path, MAX_LINKS))));
    }
    drop(sender);
    let (mut real, deadline) = (paths.to_vec(), Instant::now() + RESOLVE_WAIT);
    while let Ok((i, path)) = receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        real[i] = path;
    }
    real
}

/// Splits at colons, except those that belong to a URL.
fn split(list: &[u8]) -> Vec<Vec<u8>> {
    let mut items: Vec<Vec<u8>> = Vec::new();
    for piece in list.split(|&byte| byte == b':') {
        let continues = |last: &[u8]| {
            let is_scheme = piece.starts_with(b"//") && !last.is_empty() && last.iter().all(u8::is_ascii_alphanumeric);
            let in_host = last.strip_prefix(b"ssh://").is_some_and(|host| !host.contains(&b'/'));
            let in_query = last.starts_with(b"s3://")
                && last.contains(&b'?')
                && (last.ends_with(b"=http")
                    || last.ends_with(b"=https")
                    || piece.first().is_some_and(u8::is_ascii_digit));
            is_scheme || in_host || in_query
        };
        match items.last_mut().filter(|last| continues(last)) {
            Some(last) => last.extend([b":", piece].concat()),
            None => items.push(piece.to_vec()),
        }
    }
    items.retain(|item| !item.is_empty());
    items
}

/// The items of a list that is joined by colons. Nothing is looked at.
pub fn split_list(list: &OsStr) -> Vec<PathBuf> {
    split(list.as_bytes()).iter().map(|item| OsStr::from_bytes(item).into()).collect()
}

/// Only what does not exist counts, since the working directory may have any name.
pub fn is_pattern(path: &Path, wildcards: &[u8]) -> bool {
    let has_wildcard = |name: &OsStr| name.as_bytes().iter().any(|byte| wildcards.contains(byte));
    !is_url(path) && path.ancestors().any(|path| path.file_name().is_some_and(has_wildcard) && !path.exists())
}

/// An argument that exists as it is written is never taken for a list or a glob. Beside others, it
/// is a list only if part of it exists, since `init` must not make directories of a misread name.
fn expand(argument: &OsStr, is_alone: bool) -> Vec<PathBuf> {
    let is_list =
        |items: &Vec<Vec<u8>>| is_alone || items.iter().any(|item| Path::new(OsStr::from_bytes(item)).exists());
    let list = (argument.as_bytes().contains(&b':') && !Path::new(argument).exists())
        .then(|| split(argument.as_bytes()))
        .filter(is_list);
    let items = list.unwrap_or_else(|| vec![argument.as_bytes().to_vec()]);
    let matches = |item: Vec<u8>| {
        let path = PathBuf::from(OsStr::from_bytes(&item));
        let pattern = path.to_str().filter(|_| is_pattern(&path, b"*?["));
        let found: Vec<PathBuf> =
            pattern.and_then(|pattern| glob::glob(pattern).ok()).into_iter().flatten().flatten().collect();
        if found.is_empty() { vec![path] } else { found }
    };
    items.into_iter().flat_map(matches).collect()
}

pub fn backings(arguments: &[OsString]) -> Result<Vec<PathBuf>> {
    arguments.iter().flat_map(|argument| expand(argument, arguments.len() == 1)).map(|path| absolute(&path)).collect()
}

pub fn given(path: &Path) -> Result<Given> {
    Ok(Given { path: path.to_owned(), drive: Drive::new(backing_at(path)?) })
}

/// Fails if one of `others` is, holds or lies within `path`. All have been through [`real`].
pub fn check_apart((what, path): (&str, &Path), others: &[PathBuf]) -> Result<()> {
    let Some(other) = others.iter().find(|other| other.starts_with(path) || path.starts_with(other)) else {
        return Ok(());
    };
    let problem = match (shown(path), shown(other)) {
        (path, other) if path == other => format!("the {what} {path} is given as a backing already"),
        (mine, theirs) if path.starts_with(other) => format!("the {what} {mine} lies inside the backing {theirs}"),
        (mine, theirs) => format!("the backing {theirs} lies inside the {what} {mine}"),
    };
    Err(Error::Usage(format!("{problem}\nGive separate directories. Nothing was changed.")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_list_keeps_its_urls_whole() {
        let items = [
            "/mnt/a",
            "ssh://me@[::1]:22/x",
            "s3://b/p?endpoint=http://127.0.0.1:9000&profile=p",
            "s3://c/q",
            "ssh://h/y",
            "rel",
        ];
        assert_eq!(split(items.join(":").as_bytes()), items.map(str::as_bytes));
    }
}
