//! The order of salvage: what has a name, then what has none, and then what is unverified. It holds one page of
//! entries for each level, and a bit for each inode.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::records::{self, FilePart, Inquiry, all_stretches, contents_of, inode_of, item_of, stretches_of};
use super::report::{Counts, HEADING, Verdict, failure_of};
use super::sink::Sink;
use super::unverified;
use crate::base::error::Result;
use crate::base::names::shown;
use crate::fs::directory::Entry;
use crate::fs::inode::{Inode, Kind};
use crate::fs::item::Item;
use crate::fs::keys::{self, GLOBAL, Ino, MAX_NAME, Part, split_key};
use crate::store::{Ruins, SalvagedRange, Source};

const REPORT: &str = "report.txt";
const REPORT_BUFFER: usize = 256 << 10;
/// A climb to the topmost directory without a name ends here.
const MAX_CLIMB: usize = 4096;

#[derive(Default)]
struct Visited(HashMap<u64, u64>);

impl Visited {
    fn contains(&self, ino: Ino) -> bool {
        self.0.get(&(ino.0 / 64)).is_some_and(|bits| bits >> (ino.0 % 64) & 1 == 1)
    }

    fn insert(&mut self, ino: Ino) {
        *self.0.entry(ino.0 / 64).or_default() |= 1 << (ino.0 % 64);
    }
}

/// A directory that is being walked.
struct Level<'r> {
    item: Item,
    /// Of its path, which what it holds inherits.
    by_path: Verdict,
    verdict: Verdict,
    stretches: Box<dyn Iterator<Item = SalvagedRange> + 'r>,
    /// Last first, each with whether it is old.
    entries: Vec<(Entry, bool)>,
}

struct Walk<'r, 'p, S> {
    ruins: &'r Ruins<'p>,
    sink: &'r mut S,
    path: PathBuf,
    visited: Visited,
    /// Files with several names that are not whole.
    flawed: HashMap<Ino, Verdict>,
    /// Files of which the metadata does not say where all their bytes are.
    hurt: BTreeSet<Ino>,
    /// Those of them that go to `lost+found`, with a path that they had.
    set_apart: BTreeMap<Ino, PathBuf>,
    has_met_a_gap: bool,
    report: String,
    counts: Counts,
    bytes: u64,
}

/// Returns the lines of the report by their verdict, and where it is.
pub fn salvage(ruins: &Ruins, sink: &mut impl Sink) -> Result<(Counts, PathBuf)> {
    salvage_with(ruins, sink, |_| Ok(BTreeSet::new()))
}

/// `keep_snapshots` runs when the files are saved. It returns the inodes for which the snapshots need unverified copies.
pub fn salvage_with<S: Sink>(
    ruins: &Ruins,
    sink: &mut S,
    keep_snapshots: impl FnOnce(&mut S) -> Result<BTreeSet<Ino>>,
) -> Result<(Counts, PathBuf)> {
    let is_taken = |name: &OsString| {
        let mut entries = stretches_of(ruins, Ino::ROOT, Part::Entry).flat_map(|stretch| stretch.entries);
        entries.any(|(key, (value, _))| Entry::parse(&key, &value).is_ok_and(|entry| entry.name == name.as_bytes()))
    };
    let names = (0..).map(|i| OsString::from(if i == 0 { "lost+found".to_owned() } else { format!("lost+found.{i}") }));
    let lost_found = names.into_iter().find(|name| !is_taken(name)).expect("a directory is finite");
    let mut walk = Walk {
        ruins,
        sink,
        path: PathBuf::new(),
        visited: Visited::default(),
        flawed: HashMap::new(),
        hurt: BTreeSet::new(),
        set_apart: BTreeMap::new(),
        has_met_a_gap: false,
        report: HEADING.to_owned(),
        counts: Counts::default(),
        bytes: 0,
    };
    let top = walk.level(Ino::ROOT, Verdict::default());
    let (top_item, own) = (top.item.clone(), Item::private(GLOBAL, Kind::Directory));
    walk.sink.start(&top_item, &lost_found, REPORT.as_ref())?;
    walk.descend(top)?;

    walk.sink.enter(&lost_found, &own)?;
    walk.path.push(&lost_found);
    if walk.has_met_a_gap || !walk.set_apart.is_empty() {
        walk.take_the_nameless()?;
    }
    walk.hurt.extend(keep_snapshots(walk.sink)?);
    if walk.has_met_a_gap || !ruins.is_newest() || !walk.hurt.is_empty() || ruins.is_any_elsewhere() {
        walk.take_the_unverified(&own)?;
    }
    walk.sink.report(&walk.report)?;
    walk.sink.leave(Some(&lost_found), &own)?;
    failure_of(walk.sink.leave(None, &top_item))?;
    Ok((walk.counts, Path::new(&lost_found).join(REPORT)))
}

impl<'r, S: Sink> Walk<'r, '_, S> {
    fn note(&mut self, verdict: &Verdict) -> Result<()> {
        self.counts.add(verdict.word());
        self.report += &verdict.line(&self.path);
        if self.report.len() >= REPORT_BUFFER { self.sink.report(&std::mem::take(&mut self.report)) } else { Ok(()) }
    }

    /// A directory that has lost its inode may still have its entries.
    fn level(&mut self, ino: Ino, by_path: Verdict) -> Level<'r> {
        let mut verdict = by_path.clone();
        let item = match inode_of(self.ruins, ino) {
            Inquiry::Found { inode, is_old, is_from_first_commit } if inode.is_directory() => {
                self.has_met_a_gap |= !is_from_first_commit;
                verdict.is_old |= is_old;
                item_of(self.ruins, ino, inode, &mut verdict)
            }
            // A pool that was never written to has no top.
            Inquiry::Absent if ino == Ino::ROOT => Item::private(ino, Kind::Directory),
            _ => {
                (self.has_met_a_gap, verdict.is_incomplete) = (true, true);
                verdict.note = Some("its owner, mode and times are lost".into());
                Item::private(ino, Kind::Directory)
            }
        };
        self.visited.insert(ino);
        Level { item, by_path, verdict, stretches: stretches_of(self.ruins, ino, Part::Entry), entries: Vec::new() }
    }

    /// Walks a directory that the sink has entered. The sink stays in it, and so does the path.
    fn descend(&mut self, top: Level<'r>) -> Result<()> {
        let mut levels = vec![top];
        while let Some(level) = levels.last_mut() {
            if let Some((entry, is_old)) = level.entries.pop() {
                self.path.push(OsStr::from_bytes(&entry.name));
                let by_path = Verdict { is_old: level.by_path.is_old || is_old, ..level.by_path.clone() };
                match self.follow(level.item.ino, &entry, is_old, by_path)? {
                    Some(below) => levels.push(below),
                    None => _ = self.path.pop(),
                }
            } else if let Some(stretch) = level.stretches.next() {
                self.has_met_a_gap |= stretch.age != Some(0);
                records::weigh(&stretch, &mut level.verdict);
                for (key, (value, is_old)) in stretch.entries.into_iter().rev() {
                    match Entry::parse(&key, &value) {
                        Ok(entry) => level.entries.push((entry, is_old)),
                        Err(_) => (self.has_met_a_gap, level.verdict.is_incomplete) = (true, true),
                    }
                }
            } else if let Some(Level { item, mut verdict, .. }) = levels.pop() {
                if !levels.is_empty() {
                    verdict.failure = failure_of(self.sink.leave(self.path.file_name(), &item))?;
                }
                self.note(&verdict)?;
                if !levels.is_empty() {
                    self.path.pop();
                }
            }
        }
        Ok(())
    }

    /// Returns the directory that it has entered, if the entry leads to one.
    fn follow(
        &mut self,
        parent: Ino,
        entry: &Entry,
        is_old_entry: bool,
        mut verdict: Verdict,
    ) -> Result<Option<Level<'r>>> {
        let (ino, name) = (entry.ino, OsStr::from_bytes(&entry.name));
        let is_directory = match inode_of(self.ruins, ino) {
            Inquiry::Absent => return Ok(None),
            // It has been moved since, and is found where it is now.
            Inquiry::Found { inode, is_from_first_commit: true, .. }
                if inode.is_directory() && is_old_entry && inode.parent != parent =>
            {
                return Ok(None);
            }
            Inquiry::Found { inode, is_old, is_from_first_commit } if !inode.is_directory() => {
                self.has_met_a_gap |= !is_from_first_commit;
                return self
                    .save_named(name, ino, inode, Verdict { is_old: verdict.is_old || is_old, ..verdict })
                    .map(|()| None);
            }
            Inquiry::Found { .. } => true,
            Inquiry::Lost => entry.kind() == Kind::Directory,
        };
        if !is_directory {
            self.has_met_a_gap = true;
            verdict.note =
                (entry.kind() == Kind::RegularFile).then(|| format!("look for {}/{}-*", unverified::DIRECTORY, ino.0));
            return self.note(&Verdict { is_lost: true, ..verdict }).map(|()| None);
        }
        if self.visited.contains(ino) {
            let note = Some("it is here under a name that it had before".into());
            return if is_old_entry && self.ruins.is_newest() {
                Ok(None)
            } else {
                self.note(&Verdict { is_lost: true, note, ..verdict }).map(|()| None)
            };
        }
        self.enter(name, ino, verdict)
    }

    fn enter(&mut self, name: &OsStr, ino: Ino, by_path: Verdict) -> Result<Option<Level<'r>>> {
        let level = self.level(ino, by_path);
        let Some(failure) = failure_of(self.sink.enter(name, &level.item))? else { return Ok(Some(level)) };
        // What it holds is then saved as nameless.
        self.has_met_a_gap = true;
        self.note(&Verdict { failure: Some(failure), ..level.verdict }).map(|()| None)
    }

    fn save_named(&mut self, name: &OsStr, ino: Ino, inode: Inode, verdict: Verdict) -> Result<()> {
        let is_a_gap = |contents: FilePart| match contents {
            FilePart::Extent { extent, .. } => !self.ruins.is_located(extent.span),
            FilePart::Gap(gap) => !gap.is_empty(),
            FilePart::OldPart => false,
        };
        if self.sink.sets_gaps_apart()
            && inode.kind() == Kind::RegularFile
            && contents_of(self.ruins, ino, inode.size).any(is_a_gap)
        {
            self.set_apart.insert(ino, self.path.clone());
            let note = Some(format!("what is left of it is in lost+found, as {}-*", ino.0));
            return self.note(&Verdict { is_lost: true, note, ..verdict });
        }
        self.save(name, ino, inode, verdict)
    }

    fn save(&mut self, name: &OsStr, ino: Ino, inode: Inode, mut verdict: Verdict) -> Result<()> {
        let (item, path) = (item_of(self.ruins, ino, inode, &mut verdict), self.path.clone());
        let mut save = || {
            let is_new = !verdict.is_lost && self.sink.create(&path, name, &item)?;
            self.visited.insert(ino);
            if !is_new {
                return Ok(());
            }
            let mut own = Verdict::default();
            let filled = if item.inode.kind() == Kind::RegularFile { self.fill(&item, &mut own) } else { Ok(()) };
            own.failure = failure_of(filled.and(self.sink.close(name, &item)))?;
            if own.word() != "whole" {
                self.flawed.insert(ino, own);
            }
            Ok(())
        };
        verdict.failure = failure_of(save())?;
        self.has_met_a_gap |= verdict.failure.is_some();
        let own = if item.inode.nlink > 1 || self.has_met_a_gap {
            self.flawed.get(&ino).cloned()
        } else {
            self.flawed.remove(&ino)
        };
        let Verdict { is_old, holes, failure, .. } = own.unwrap_or_default();
        self.note(&Verdict { is_old: verdict.is_old || is_old, holes, failure: verdict.failure.or(failure), ..verdict })
    }

    fn fill(&mut self, item: &Item, verdict: &mut Verdict) -> Result<()> {
        for contents in contents_of(self.ruins, item.ino, item.inode.size) {
            let mut rest = match contents {
                FilePart::Extent { extent, is_old } => {
                    verdict.is_old |= is_old;
                    extent
                }
                FilePart::Gap(gap) => {
                    self.has_met_a_gap = true;
                    self.hurt.extend((!gap.is_empty()).then_some(item.ino));
                    verdict.add_hole(gap);
                    continue;
                }
                FilePart::OldPart => {
                    (self.has_met_a_gap, verdict.is_old) = (true, true);
                    continue;
                }
            };
            while rest.span.len > 0 {
                let part = self.ruins.read(rest.span);
                let end = rest.offset + u64::from(part.span.len);
                verdict.add_hole(if part.bytes.is_none() { rest.offset..end } else { 0..0 });
                let is_astray = matches!(part.source, Source::Unknown) || self.ruins.may_be_elsewhere(part.span);
                self.hurt.extend(is_astray.then_some(item.ino));
                self.sink.put(rest.offset, &part)?;
                self.bytes += u64::from(part.span.len);
                self.ruins.show_progress("salvage", self.bytes, self.ruins.size());
                rest = rest.within(end..u64::MAX);
            }
        }
        Ok(())
    }

    /// Directories come first, each from as far up as there is one, so that what they hold keeps its names.
    fn take_the_nameless(&mut self) -> Result<()> {
        for wants_directories in [true, false] {
            for (key, _) in all_stretches(self.ruins).flat_map(|stretch| stretch.entries) {
                let Some((ino, part)) =
                    split_key(&key).filter(|&(ino, _)| ino != GLOBAL && !self.visited.contains(ino))
                else {
                    continue;
                };
                let is_telling = part == Part::Entry as u8 || key[..] == keys::key(ino, Part::Inode, &[])[..];
                let found = is_telling.then(|| inode_of(self.ruins, ino));
                match found {
                    Some(Inquiry::Found { inode, is_old, .. }) if !inode.is_directory() && !wants_directories => {
                        self.save_nameless(ino, inode, is_old)?
                    }
                    Some(Inquiry::Found { inode, .. }) if inode.is_directory() => self.walk_nameless(ino)?,
                    Some(Inquiry::Lost) if part == Part::Entry as u8 => self.walk_nameless(ino)?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn walk_nameless(&mut self, ino: Ino) -> Result<()> {
        while !self.visited.contains(ino) {
            let parent_of = |ino: &Ino| match inode_of(self.ruins, *ino) {
                Inquiry::Found { inode, .. } if inode.is_directory() => Some(inode.parent),
                _ => None,
            };
            let is_open = |ino: &Ino| !self.visited.contains(*ino) && parent_of(ino).is_some();
            let top = std::iter::successors(Some(ino), |ino| parent_of(ino).filter(is_open))
                .take(MAX_CLIMB)
                .last()
                .unwrap_or(ino);
            let name = OsString::from(top.0.to_string());
            self.path.push(&name);
            if let Some(level) = self.enter(&name, top, Verdict { is_nameless: true, ..Verdict::default() })? {
                let item = level.item.clone();
                self.descend(level)?;
                failure_of(self.sink.leave(Some(&name), &item))?;
            }
            self.path.pop();
        }
        Ok(())
    }

    fn save_nameless(&mut self, ino: Ino, inode: Inode, is_old: bool) -> Result<()> {
        let (mut name, was) = (OsString::from(ino.0.to_string()), self.set_apart.remove(&ino));
        if let Some(own) = was.as_deref().and_then(Path::file_name) {
            name.extend(["-".as_ref(), OsStr::from_bytes(&own.as_bytes()[..own.len().min(MAX_NAME - 21)])]);
        }
        self.path.push(&name);
        let note = was.as_ref().map(|path| format!("it was {}", shown(path)));
        self.save(&name, ino, inode, Verdict { is_nameless: was.is_none(), is_old, note, ..Verdict::default() })?;
        self.path.pop();
        Ok(())
    }

    fn take_the_unverified(&mut self, own: &Item) -> Result<()> {
        let name = OsStr::new(unverified::DIRECTORY);
        if let failure @ Some(_) = failure_of(self.sink.enter(name, own))? {
            self.path.push(name);
            return self.note(&Verdict { failure, ..Verdict::default() });
        }
        let (directory, report, counts) = (self.path.join(name), &mut self.report, &mut self.counts);
        unverified::gather(self.ruins, &self.hurt, self.has_met_a_gap, self.sink, |sink, name, verdict| {
            counts.add(verdict.word());
            *report += &verdict.line(&directory.join(name));
            if report.len() >= REPORT_BUFFER { sink.report(&std::mem::take(report)) } else { Ok(()) }
        })?;
        self.sink.leave(Some(name), own)
    }
}
