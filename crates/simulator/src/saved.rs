//! Salvage into memory, and the check of its report against the model.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::Disk;
use super::model::{self, Listing, Node, XATTR};
use super::rig;
use super::run::{Outcome, WHOLE_FILE, ensure};
use regenfs_engine::base::error::Result;
use regenfs_engine::base::names::shown;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{self, Item, Kind, Sink};
use regenfs_engine::pool::{Discovery, Settings};
use regenfs_engine::store::{Part, Ruins};

pub fn ruins_of(disks: &[Arc<Disk>], settings: Settings, entropy: &Arc<Entropy>) -> Result<Ruins<'static>> {
    let found = Discovery::of(disks.iter().map(rig::given).collect(), true)?.unlock(Some(rig::PASSPHRASE))?;
    Ruins::open(&found, settings, Some(rig::PASSPHRASE), entropy.clone(), &|_, _, _| ())
}

#[derive(Default)]
pub struct Saved {
    /// By the model's names.
    pub nodes: BTreeMap<String, Node>,
    pub report: String,
    directory: PathBuf,
    open: String,
}

impl Saved {
    pub fn of(disks: &[Arc<Disk>], settings: Settings, entropy: &Arc<Entropy>) -> Result<Saved> {
        let mut saved = Saved::default();
        fs::salvage(&ruins_of(disks, Settings { read_only: true, ..settings }, entropy)?, &mut saved).map(|_| saved)
    }

    fn add(&mut self, name: &OsStr, item: &Item) {
        let size = if item.inode.kind() == Kind::RegularFile { item.inode.size.min(WHOLE_FILE.into()) } else { 0 };
        let data = Arc::new([item.target.clone(), vec![0; size as usize]].concat());
        let xattr = item.xattrs.iter().find(|(name, _)| name == XATTR).map(|(_, value)| value.clone());
        self.open = model::name_of(&self.directory.join(name));
        self.nodes.insert(self.open.clone(), Node { mode: item.inode.mode, data, xattr });
    }
}

impl Sink for Saved {
    fn sets_gaps_apart(&self) -> bool {
        false
    }

    fn start(&mut self, _: &Item, _: &OsStr, _: &OsStr) -> Result<()> {
        Ok(())
    }

    fn enter(&mut self, name: &OsStr, directory: &Item) -> Result<()> {
        self.add(name, directory);
        self.directory.push(name);
        Ok(())
    }

    fn leave(&mut self, _: Option<&OsStr>, _: &Item) -> Result<()> {
        self.directory.pop();
        Ok(())
    }

    fn create(&mut self, _: &Path, name: &OsStr, item: &Item) -> Result<bool> {
        self.add(name, item);
        Ok(true)
    }

    fn open_unverified(&mut self, name: &OsStr) -> Result<bool> {
        self.open = model::name_of(&self.directory.join(name));
        let is_new = !self.nodes.contains_key(&self.open);
        self.nodes.entry(self.open.clone()).or_default();
        Ok(is_new)
    }

    fn put(&mut self, offset: u64, part: &Part) -> Result<()> {
        let data = Arc::make_mut(&mut self.nodes.get_mut(&self.open).expect("it is open").data);
        let bytes = part.bytes.as_deref().unwrap_or_default();
        let len = u64::from(WHOLE_FILE).saturating_sub(offset).min(bytes.len() as u64) as usize;
        if len > 0 {
            data.resize(data.len().max(offset as usize + len), 0);
            data[offset as usize..][..len].copy_from_slice(&bytes[..len]);
        }
        Ok(())
    }

    fn close(&mut self, _: &OsStr, _: &Item) -> Result<()> {
        Ok(())
    }

    fn report(&mut self, text: &str) -> Result<()> {
        self.report += text;
        Ok(())
    }
}

/// Each path with its verdict and details.
pub fn lines_of(report: &str) -> BTreeMap<&str, (&str, &str)> {
    let line = |line| {
        let mut fields = str::split(line, '\t');
        let (word, path) = (fields.next()?, fields.next()?);
        Some((path, (word, fields.next().unwrap_or_default())))
    };
    report.lines().filter(|line| !line.starts_with('#')).filter_map(line).collect()
}

fn without_holes(node: &Node, details: &str) -> Node {
    let (mut node, ranges) = (node.clone(), details.split(';').next().unwrap_or_default().split(' ').skip(1));
    for (first, last) in ranges.filter_map(|range| range.split_once('-')) {
        let [first, last] = [first, last].map(|number| number.parse::<usize>().expect("it is an offset"));
        Arc::make_mut(&mut node.data).iter_mut().take(last + 1).skip(first).for_each(|byte| *byte = 0);
    }
    node
}

/// All that `report` calls whole is right in `found`, and all of `expected` that it does not is accounted for. What is
/// `unreadable` in `found` must be reported as having holes.
pub fn check(report: &str, found: &BTreeMap<String, Node>, expected: &Listing, may_be_unreadable: bool) -> Outcome {
    let (lines, key) =
        (lines_of(report), |name: &str| if name.is_empty() { ".".to_owned() } else { shown(model::path_of(name)) });
    for (name, node) in found {
        let is_right = match lines.get(&*key(name)).copied() {
            Some(("whole", _)) => expected.get(name).is_some_and(|(own, _)| own == node),
            Some(("nameless", _)) => expected.values().any(|(own, _)| own == node),
            Some(("holes", details)) if !details.contains("also") && !name.starts_with("/lost+found") => {
                expected.get(name).is_some_and(|(own, _)| without_holes(own, details) == without_holes(node, details))
            }
            Some(_) => true,
            None => name.starts_with("/lost+found"),
        };
        ensure(is_right, || format!("{name} is not as the report says:\n{report}"))?;
    }
    for name in expected.keys() {
        let mut ancestors = std::iter::successors(Some(&name[..]), |name| Some(name.rsplit_once('/')?.0));
        let is_accounted_for = match lines.get(&*key(name)).map(|line| line.0) {
            Some("whole") => found.contains_key(name),
            Some("holes") => found.contains_key(name) || may_be_unreadable,
            Some(_) => true,
            None => ancestors.find_map(|above| lines.get(&*key(above))).is_some_and(|line| line.0 != "whole"),
        };
        ensure(is_accounted_for, || format!("the report does not say that {name} is lost:\n{report}"))?;
    }
    Ok(())
}
