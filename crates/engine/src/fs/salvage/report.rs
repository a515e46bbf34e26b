//! The report: one line for each file and directory, with its verdict, its path and the details, between tabs.

use std::ops::Range;
use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::names::shown;

/// Past this many, a file's last hole stands for all that follow.
const MAX_HOLES: usize = 1000;

pub const HEADING: &str = "\
# whole       all of it is as the pool last had it
# nameless    the same, but its name is lost
# old         it, or its name, may have been changed or deleted since
# holes       the bytes named are lost; the rest is whole, unless it is also old
# incomplete  a directory that may lack entries, or a file that may lack attributes
# unverified  bytes that were once written to one file; they may be incomplete, outdated or deleted
# lost        only its name is left
# unsaved     it could not be written here
";

/// What is wrong with one file.
#[derive(Clone, Default)]
pub struct Verdict {
    pub is_nameless: bool,
    pub is_old: bool,
    pub is_incomplete: bool,
    pub is_unverified: bool,
    pub is_lost: bool,
    pub holes: Vec<Range<u64>>,
    pub failure: Option<String>,
    pub note: Option<String>,
}

/// Why one file could not be saved. It fails for an error that would hit the others too.
pub fn failure_of(outcome: Result<()>) -> Result<Option<String>> {
    match outcome {
        Err(error @ (Error::Failed(_) | Error::Posix(_))) => Ok(Some(error.to_string())),
        outcome => outcome.map(|()| None),
    }
}

/// Lines of the report, by their verdict.
#[derive(Clone, Debug, Default)]
pub struct Counts(pub Vec<(&'static str, usize)>);

impl Counts {
    pub fn add(&mut self, word: &'static str) {
        match self.0.iter_mut().find(|(known, _)| *known == word) {
            Some((_, count)) => *count += 1,
            None => self.0.push((word, 1)),
        }
    }

    pub fn is_all_whole(&self) -> bool {
        self.0.iter().all(|(word, _)| *word == "whole")
    }
}

impl Verdict {
    pub fn add_hole(&mut self, hole: Range<u64>) {
        let is_full = self.holes.len() >= MAX_HOLES;
        match self.holes.last_mut() {
            _ if hole.is_empty() => {}
            Some(last) if last.end >= hole.start || is_full => {
                *last = last.start.min(hole.start)..last.end.max(hole.end)
            }
            _ => self.holes.push(hole),
        }
    }

    /// Worst first.
    fn words(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            ("unsaved", self.failure.is_some()),
            ("lost", self.is_lost),
            ("unverified", self.is_unverified),
            ("holes", !self.holes.is_empty()),
            ("incomplete", self.is_incomplete),
            ("old", self.is_old),
            ("nameless", self.is_nameless),
        ];
        all.into_iter().filter(|(_, applies)| *applies).map(|(word, _)| word)
    }

    pub fn word(&self) -> &'static str {
        self.words().next().unwrap_or("whole")
    }

    pub fn line(&self, path: &Path) -> String {
        let holes: Vec<String> = self.holes.iter().map(|hole| format!("{}-{}", hole.start, hole.end - 1)).collect();
        let mut details: Vec<String> =
            (!holes.is_empty()).then(|| format!("bytes {}", holes.join(" "))).into_iter().collect();
        details.extend(self.words().skip(1).filter(|&word| word != "holes").map(|word| format!("also {word}")));
        details.extend(self.failure.iter().chain(&self.note).cloned());
        let path = if path.as_os_str().is_empty() { ".".to_owned() } else { shown(path) };
        format!("{}\t{path}{}{}\n", self.word(), if details.is_empty() { "" } else { "\t" }, details.join("; "))
    }
}
