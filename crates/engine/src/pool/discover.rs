//! From a list of backings to a pool's key: whose they are, and whether they are enough.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::members::{Given, Reason, Scan, ScanError, ScanResult, scan_all};
use super::records::{Format, Label, MemberId};
use crate::backing::Place;
use crate::base::error::{Error, Result};
use crate::base::names::{quoted_list, shown};
use crate::crypto::{Chain, Keyring, MaintenanceKey, PoolId, Share, Sharing, Unlocker};

/// What the labels say, before any key is known.
pub struct Discovery {
    given: Vec<Given>,
    scans: Vec<ScanResult>,
    /// Those with enough shares here.
    pools: Vec<PoolId>,
}

/// A pool whose key is known.
pub struct Found {
    pub(super) given: Vec<Given>,
    pub(super) keys: Arc<Keyring>,
    /// The one that gave the keys. A maintenance key comes from none.
    pub(super) sharing: Option<Sharing>,
    /// The labels of a later master key are complete, and the passphrase does not open them.
    pub(super) is_locked_out: bool,
    /// A number for each backing of the pool that tells it from all other directories.
    pub directories: Vec<u64>,
}

/// Shares that belong together, at distinct points.
struct Shares<'a> {
    chain: &'a Chain,
    shares: Vec<&'a Share>,
}

impl Shares<'_> {
    fn are_complete(&self) -> bool {
        self.shares.len() >= self.shares[0].threshold.into()
    }
}

impl Found {
    pub fn id(&self) -> PoolId {
        self.keys.pool()
    }

    /// Fails if the pool is to be written to, and uses a feature that only a later release can keep up.
    pub(super) fn check_features(&self, scans: &[ScanResult], read_only: bool) -> Result<()> {
        let counts = |label: &&Label| label.pool() == self.id() && label.chain.epoch() >= self.keys.chain().epoch();
        let labels = scans.iter().flatten().flat_map(|scan| scan.labels.iter().flatten()).filter(counts);
        match labels.fold(0, |all, label| all | label.unknown_features()) {
            unknown @ 1.. if !read_only => Err(Error::Failed(format!(
                "this pool is in a newer format (features {unknown:#x}), which this regenfs can read, but not write to\nUpgrade regenfs, or mount with --read-only. Nothing was changed."
            ))),
            _ => Ok(()),
        }
    }
}

impl Discovery {
    /// `patient` is as in [`super::Settings`].
    pub fn of(given: Vec<Given>, patient: bool) -> Result<Discovery> {
        let enough = if patient { usize::MAX } else { given.len() / 2 + 1 };
        let mut discovery = Discovery { scans: scan_all(&given, None, enough), given, pools: Vec::new() };
        if discovery.complete_pools().is_empty() && discovery.given.iter().any(|given| given.drive.is_stalled()) {
            discovery.scans = scan_all(&discovery.given, None, usize::MAX);
        }
        discovery.pools = discovery.complete_pools();
        // What a key signs that has been replaced says nothing of the pool.
        let is_rival = |label: &Label| {
            let newest = discovery.complete_sharings(label.pool()).next();
            discovery.pools.is_empty() || newest.is_some_and(|newest| label.chain.epoch() >= newest.chain.epoch())
        };
        for (given, scan) in discovery.scanned() {
            if let Some(format) =
                scan.labels.iter().flatten().filter(|label| is_rival(label)).find_map(|label| label.body.as_ref().err())
            {
                return Err(newer_format(given, *format));
            }
        }
        discovery.check_chains()?;
        if discovery.pools.is_empty() {
            check_permission(&discovery.given, &discovery.scans)?;
            return Err(discovery.too_few());
        }
        Ok(discovery)
    }

    fn scanned(&self) -> impl Iterator<Item = (&Given, &Scan)> {
        self.given.iter().zip(&self.scans).filter_map(|(given, scan)| Some((given, scan.as_ref().ok()?)))
    }

    fn all_pools(&self) -> BTreeSet<PoolId> {
        self.scanned().flat_map(|(_, scan)| scan.labels.iter().flatten().map(Label::pool)).collect()
    }

    fn labels(&self) -> impl Iterator<Item = (&Given, &Label)> {
        self.scanned().flat_map(|(given, scan)| scan.labels.iter().flatten().map(move |label| (given, label)))
    }

    /// Nothing on the backings says which of two keys that compete is the owner's.
    fn check_chains(&self) -> Result<()> {
        let labels = || self.labels().filter(|(_, label)| self.pools.contains(&label.pool()));
        let competes = |label: &Label| labels().any(|(_, other)| other.chain.competes_with(&label.chain));
        let Some((_, one)) = labels().find(|(_, label)| competes(label)) else { return Ok(()) };
        let side = |is_other: bool| {
            let labels =
                labels().filter(|(_, label)| competes(label) && label.chain.competes_with(&one.chain) == is_other);
            labels
                .map(|(given, _)| shown(&given.path))
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect::<Vec<_>>()
                .join(" ")
        };
        Err(Error::Failed(format!(
            "these backings have two master keys that both claim to replace an earlier one\n  one:   {}\n  other: {}\nEither a copy of the pool was rotated apart, or someone with the earlier key wrote labels.\nList only the backings that you trust. Nothing was changed.",
            side(false),
            side(true)
        )))
    }

    fn complete_pools(&self) -> Vec<PoolId> {
        self.all_pools().into_iter().filter(|&pool| self.complete_sharings(pool).next().is_some()).collect()
    }

    /// The shares at hand, grouped by sharing, newest first.
    fn sharings(&self, pool: PoolId) -> Vec<Shares<'_>> {
        let mut groups: Vec<Shares> = Vec::new();
        for (_, label) in self.labels().filter(|(_, label)| label.pool() == pool) {
            let Some(share) = label.body.as_ref().ok().and_then(|body| body.share.as_ref()) else { continue };
            match groups.iter_mut().find(|group| *group.chain == label.chain && group.shares[0].belongs_with(share)) {
                Some(group) if group.shares.iter().any(|known| known.x == share.x) => {}
                Some(group) => group.shares.push(share),
                None => groups.push(Shares { chain: &label.chain, shares: vec![share] }),
            }
        }
        groups.sort_by_key(|group| std::cmp::Reverse((group.chain.epoch(), group.shares[0].number)));
        groups
    }

    fn complete_sharings(&self, pool: PoolId) -> impl Iterator<Item = Shares<'_>> {
        self.sharings(pool).into_iter().filter(Shares::are_complete)
    }

    /// The pools here, each with its backings' directories.
    pub fn directories(&self) -> BTreeMap<PoolId, Vec<u64>> {
        let of = |pool: PoolId| {
            self.scanned()
                .filter(|(_, scan)| scan.bodies(pool).next().is_some())
                .map(|(_, scan)| scan.stamp.directory)
                .collect()
        };
        self.pools.iter().map(|&pool| (pool, of(pool))).collect()
    }

    pub fn needs_passphrase(&self) -> bool {
        self.pools
            .iter()
            .any(|&pool| self.complete_sharings(pool).next().is_some_and(|group| group.shares[0].needs_passphrase()))
    }

    pub fn unlock(self, passphrase: Option<&[u8]>) -> Result<Found> {
        let mut unlocker = Unlocker::new(passphrase);
        let mut opened = Vec::new();
        for (pool, directories) in self.directories() {
            let unlock = |group: Shares| Sharing::unlock(group.chain, &group.shares, &mut unlocker);
            let Some((keys, sharing)) = self.complete_sharings(pool).find_map(unlock) else { continue };
            let is_locked_out = self.complete_sharings(pool).any(|group| group.chain.epoch() > sharing.epoch());
            let (given, keys) = (self.given.clone(), Arc::new(keys));
            opened.push(Found { given, keys, sharing: Some(sharing), is_locked_out, directories });
        }
        // Backings that an attacker has replaced by a pool of his own must not get past the passphrase.
        if self.needs_passphrase() && self.pools.len() > 1 {
            opened.retain(|found| found.sharing.as_ref().is_some_and(Sharing::is_locked));
        }
        match (opened.len(), passphrase) {
            (1, _) => Ok(opened.remove(0)),
            (0, _) if !self.needs_passphrase() => Err(Error::TooFew(
                "the shares of the key contradict each other\nAttach more of the backings. Nothing was changed.".into(),
            )),
            (0, Some(_)) => {
                Err(Error::Passphrase("wrong passphrase\nCheck it and try again. Nothing was changed.".into()))
            }
            (0, None) => Err(Error::Passphrase(
                "this pool needs its passphrase\nGive --passfile or --passcommand, or run this on a terminal.".into(),
            )),
            _ => {
                let lines: Vec<String> = self
                    .pools
                    .iter()
                    .map(|&pool| format!("  pool {}: {}\n", pool.short(), self.paths_of(pool).join(" ")))
                    .collect();
                Err(Error::Failed(format!(
                    "these backings belong to different pools\n{}List only those of one. Nothing was changed.",
                    lines.concat()
                )))
            }
        }
    }

    pub fn with_maintenance_key(self, key: &MaintenanceKey) -> Result<Found> {
        let Some(directories) = self.directories().remove(&key.pool) else {
            return Err(Error::Passphrase(format!(
                "that is the maintenance key of pool {}, and these backings are not enough of that pool\nCheck both. Nothing was changed.",
                key.pool.short()
            )));
        };
        let newest = self.complete_sharings(key.pool).next().filter(|group| group.chain.epoch() == key.epoch);
        let keys = Arc::new(Keyring::for_maintenance(newest.ok_or_else(outdated_maintenance_key)?.chain.clone(), key));
        Ok(Found { given: self.given, keys, sharing: None, is_locked_out: false, directories })
    }

    fn paths_of(&self, pool: PoolId) -> Vec<String> {
        let has_share = |scan: &Scan| scan.bodies(pool).any(|body| body.share.is_some());
        self.scanned().filter(|(_, scan)| has_share(scan)).map(|(given, _)| shown(&given.path)).collect()
    }

    fn too_few(&self) -> Error {
        let best = self.all_pools().into_iter().max_by_key(|&pool| self.paths_of(pool).len());
        let bodies: Vec<_> =
            self.scanned().flat_map(|(_, scan)| best.into_iter().flat_map(|pool| scan.bodies(pool))).collect();
        let (Some(pool), Some(body)) = (best, bodies.first()) else {
            let lines: Vec<String> = (0..self.given.len())
                .map(|i| format!("  {} ({})\n", shown(&self.given[i].path), self.why_not(i, None)))
                .collect();
            let text = format!(
                "no pool was found on these backings\n{}Check the paths, and that the drives are mounted. Nothing was changed.",
                lines.concat()
            );
            let may_be_absent = (0..self.given.len()).any(|i| self.may_be_a_backing(i));
            return Error::NoPool { text, may_be_absent };
        };
        let largest =
            self.sharings(pool).into_iter().map(|group| group.shares).max_by_key(Vec::len).unwrap_or_default();
        let is_here = |member: MemberId| bodies.iter().any(|body| body.member == member);
        let absent: Vec<&Place> = body.peers.iter().filter(|peer| !is_here(peer.0)).map(|peer| &peer.1).collect();
        let mut missing = Vec::new();
        let mut unnamed = absent.clone();
        for (i, given) in self
            .given
            .iter()
            .enumerate()
            .filter(|(i, _)| !self.scans[*i].as_ref().is_ok_and(|scan| scan.bodies(pool).next().is_some()))
        {
            let path = self.scans[i].as_ref().map_or(given.path.clone(), |scan| scan.place.path());
            missing.push(format!(
                "{} ({})",
                shown(&given.path),
                self.why_not(i, absent.iter().copied().find(|place| place.path() == path))
            ));
            unnamed.retain(|place| place.path() != path);
        }
        let unlisted = absent.len().saturating_sub(missing.len());
        missing.extend(
            unnamed.iter().filter(|place| !place.path.is_empty()).take(unlisted).map(|place| shown(place.path())),
        );
        let (here, needed) = (largest.len(), largest.first().map(|share| usize::from(share.threshold)));
        let need = needed.map_or("more".to_owned(), |needed| needed.to_string());
        let more = needed
            .map(|needed| needed - here)
            .map_or("them".to_owned(), |more| if more == 1 { "one more".to_owned() } else { format!("{more} more") });
        let hint = if self.given.len() < body.peers.len() { "\nOnly the backings that you list are used." } else { "" };
        Error::TooFew(format!(
            "only {here} of this pool's {} backings {} here, and {need} are needed\n  found:   {}\n  missing: {}\nAttach {more} and try again. Nothing was changed.{hint}",
            body.peers.len(),
            if here == 1 { "is" } else { "are" },
            self.paths_of(pool).join(" "),
            missing.join(" "),
        ))
    }

    /// A path without a label may be a damaged backing, a host that is down, or a drive's bare mountpoint.
    fn may_be_a_backing(&self, i: usize) -> bool {
        match &self.scans[i] {
            Err(ScanError::NotADirectory) => false,
            Err(ScanError::Denied | ScanError::Late | ScanError::Other(_)) => true,
            Err(ScanError::NotThere) => self.given.len() > 1,
            Ok(scan) if scan.contents.is_empty() => self.given.len() > 1,
            Ok(scan) => scan.contents.labels_or_roots || !scan.contents.shard_dirs.is_empty(),
        }
    }

    fn why_not(&self, i: usize, recorded: Option<&Place>) -> String {
        let scan = match &self.scans[i] {
            Ok(scan) => scan,
            Err(error) => return error.to_string(),
        };
        if scan.labels.iter().any(Option::is_some) {
            Reason::OtherPool.to_string()
        } else if recorded.is_some_and(|place| place.mountpoint != scan.place.mountpoint) {
            Reason::NotMounted.to_string()
        } else if scan.contents.is_empty() {
            "empty".into()
        } else if scan.contents.labels_or_roots || !scan.contents.shard_dirs.is_empty() {
            "its labels are damaged".into()
        } else {
            Reason::OtherFiles.to_string()
        }
    }
}

fn newer_format(given: &Given, Format { version, features }: Format) -> Error {
    Error::Failed(format!(
        "{} was written in a newer format (version {version}, features {features:#x}) than this regenfs reads (version {})\nUpgrade regenfs. Nothing was changed.",
        shown(&given.path),
        Format::CURRENT.version
    ))
}

/// The way to get at backings that are there, but may not be opened.
pub fn how_to_get_permission(paths: &[PathBuf]) -> String {
    format!(
        "use the pool as the user who owns it. If that is you, and root has left files there, run `sudo chown -R {} {}`",
        rustix::process::geteuid().as_raw(),
        quoted_list(paths)
    )
}

/// Fails if one of `given` could not be scanned for lack of permission.
pub fn check_permission(given: &[Given], scans: &[ScanResult]) -> Result<()> {
    let denied = given.iter().zip(scans).filter(|(_, scan)| matches!(scan, Err(ScanError::Denied)));
    let paths: Vec<PathBuf> = denied.map(|(given, _)| given.path.clone()).collect();
    if paths.is_empty() { Ok(()) } else { Err(permission_denied(&paths)) }
}

pub fn permission_denied(paths: &[PathBuf]) -> Error {
    Error::TooFew(format!(
        "permission denied for files in {}\nThat is no damage, so {}. Nothing was changed.",
        paths.iter().map(shown).collect::<Vec<_>>().join(" "),
        how_to_get_permission(paths)
    ))
}

pub fn outdated_maintenance_key() -> Error {
    Error::Passphrase(
        "this maintenance key does not fit: it is damaged, or the pool's master key has been replaced\nMake a new one with `regenfs key maintenance`. Nothing was changed.".into(),
    )
}
