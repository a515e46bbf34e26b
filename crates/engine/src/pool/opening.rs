//! Chooses the commit to open: the highest authentic root, unless the owner asks to rewind.

use std::cmp::Reverse;
use std::sync::Arc;

use super::context::{PoolContext, Settings};
use super::discover::{Found, check_permission, outdated_maintenance_key, permission_denied};
use super::facade::Pool;
use super::members::{Conversion, Given, Location, ScanResult, Table, UnknownKey, scan_all};
use super::records::{Duty, Head, MAX_MEMBERS, Member, MemberId, Members, Root, RootFile, Roster, shards_needed};
use crate::backing::PATIENCE;
use crate::base::error::{Error, Result};
use crate::base::names::shown;
use crate::base::set::Small;
use crate::code::Params;
use crate::crypto::{Entropy, NextKey, Unlocker};

/// How often an opening is tried that another writer overtakes.
const OPENINGS: usize = 8;

type Scans = [ScanResult];

fn best_roots(scans: &Scans) -> impl Iterator<Item = (usize, &RootFile)> {
    scans.iter().enumerate().filter_map(|(i, scan)| Some((i, scan.as_ref().ok()?.best_root()?)))
}

/// Whether `root` counts on a backing that has been removed or replaced by the time of `newest`, or is on its way out.
fn predates_a_removal(root: &Root, newest: &Root) -> bool {
    let has_left = |member: &Member| {
        let duty_now = newest.roster.member_with(member.backing).map(|now| newest.roster.members[&now].duty);
        match (member.duty, duty_now) {
            (Duty::Spare, _) | (_, Some(Duty::Active)) | (Duty::Leaving { .. }, Some(Duty::Leaving { .. })) => false,
            (_, None | Some(Duty::Spare | Duty::Leaving { .. })) => true,
        }
    };
    root.roster.members.values().any(has_left)
}

impl Found {
    /// Offers `attempt` the pool at its newest commit, and when rewinding at each older one, until
    /// it succeeds. If the roots have moved on meanwhile, or more backings answer, it starts again. It writes nothing itself.
    pub fn open<T>(
        &self,
        settings: Settings,
        passphrase: Option<&[u8]>,
        entropy: Arc<Entropy>,
        mut attempt: impl FnMut(Arc<Pool>) -> Result<T>,
    ) -> Result<T> {
        let enough = if settings.patient { usize::MAX } else { self.directories.len() };
        let look = |enough: usize| self.scan(enough, settings.liars, passphrase);
        let answers = |scans: &Scans| scans.iter().flatten().count();
        let latest = |scans: &Scans| best_roots(scans).map(|(_, file)| (file.root.commit, file.promised)).max();
        let mut scans = look(enough)?;
        let is_spinning_up = self.given.iter().any(|given| given.drive.is_stalled());
        if is_spinning_up && !settings.read_only && self.are_too_few_to_write(&scans, settings.liars) {
            scans = look(usize::MAX)?;
        }
        for _ in 0..OPENINGS {
            let outcome = self.open_as_scanned(&scans, settings, passphrase, &entropy, &mut attempt);
            if !matches!(outcome, Err(Error::TooFew(_) | Error::ReadOnly(_))) {
                return outcome;
            }
            // What is missing may be on drives that are still spinning up.
            let before = std::mem::replace(&mut scans, look(usize::MAX)?);
            if latest(&scans) <= latest(&before) && answers(&scans) <= answers(&before) {
                return outcome;
            }
        }
        Err(Error::Failed("another machine keeps writing to this pool\nUnmount it there, and try again.".into()))
    }

    fn are_too_few_to_write(&self, scans: &Scans, liars: usize) -> bool {
        self.history(scans, liars).is_ok_and(|roots| {
            let roster = &roots[0].roster;
            let here: Members = best_roots(scans).filter_map(|(_, file)| roster.member_with(file.holder)).collect();
            Conversion::of(roots[0]).is_some_and(|conversion| !conversion.is_possible_with(here))
                || !roster.voters().are_met_by(here)
                || (here & roster.active()).len() < shards_needed(roster.params, liars)
        })
    }

    /// A rotation that a crash has cut short has left its key in a root, and there may be later roots under that.
    fn scan(&self, enough: usize, liars: usize, passphrase: Option<&[u8]>) -> Result<Vec<ScanResult>> {
        let mut scans = scan_all(&self.given, Some(&self.keys), enough);
        for _ in 0..OPENINGS {
            let next = self.history(&scans, liars).ok().and_then(|roots| roots[0].roster.next_key.as_ref());
            let is_news = |next: &&NextKey| {
                let is_later = self.sharing.as_ref().is_some_and(|sharing| next.vault.epoch > sharing.epoch());
                is_later && !self.keys.chain().follows(&next.chain)
            };
            let Some(next) = next.filter(is_news) else { break };
            if !self.keys.learn(next, &mut Unlocker::new(passphrase)) {
                return Err(changed_passphrase());
            }
            scans = scan_all(&self.given, Some(&self.keys), enough);
        }
        Ok(scans)
    }

    /// Labels that have missed a change of keys still give the master key. They must not be a way in.
    fn newest_roots<'a>(&self, scans: &'a Scans, liars: usize, passphrase: Option<&[u8]>) -> Result<Vec<&'a Root>> {
        let has_a_later_key = |(_, scan): &(&Given, &ScanResult)| {
            scan.as_ref().is_ok_and(|scan| scan.unknown_key == Some(UnknownKey::Later))
        };
        let later: Vec<String> =
            self.given.iter().zip(scans).filter(has_a_later_key).map(|(given, _)| shown(&given.path)).collect();
        let Some(unlocked) = &self.sharing else {
            let roots = self
                .history(scans, liars)
                .map_err(|error| if best_roots(scans).next().is_none() { outdated_maintenance_key() } else { error })?;
            let is_usable =
                later.is_empty() && !roots[0].roster.is_rotating() && roots[0].roster.sharing.vault().is_some();
            return if is_usable { Ok(roots) } else { Err(outdated_maintenance_key()) };
        };
        if later.len() > liars {
            return Err(match self.is_locked_out {
                true => changed_passphrase(),
                false => Error::TooFew(format!(
                    "the pool's master key has been replaced, and too few of these backings have the new one: {}\nAttach the others and try again. Nothing was changed.",
                    later.join(" ")
                )),
            });
        }
        let roots = self.history(scans, liars)?;
        let sharing = &roots[0].roster.sharing;
        if !sharing.has_the_keys_of(unlocked) && sharing.slot_of(self.id(), &mut Unlocker::new(passphrase)).is_none() {
            return Err(changed_passphrase());
        }
        self.keys.trust_from(*sharing.epochs().start());
        Ok(roots)
    }

    /// Makes a member of each backing of this pool that `roster` does not know, under its former number if that is free.
    fn admit_outsiders(&self, roster: &mut Roster, scans: &Scans) {
        let labels = || scans.iter().flatten().flat_map(|scan| scan.bodies(self.id()).map(move |body| (scan, body)));
        for (scan, body) in labels() {
            let is_present = |member: &Member| labels().any(|(_, other)| other.backing == member.backing);
            let mut numbers = [body.member].into_iter().chain((0..MAX_MEMBERS).map(MemberId::new));
            let free = numbers.find(|number| !roster.members.get(number).is_some_and(is_present));
            if let Some(number) = free.filter(|_| roster.member_with(body.backing).is_none()) {
                roster.members.insert(number, Member::new(body.backing, scan.place.clone(), Duty::Active));
            }
        }
    }

    fn open_as_scanned<T>(
        &self,
        scans: &Scans,
        settings: Settings,
        passphrase: Option<&[u8]>,
        entropy: &Arc<Entropy>,
        mut attempt: impl FnMut(Arc<Pool>) -> Result<T>,
    ) -> Result<T> {
        let mut roots = self.newest_roots(scans, settings.liars, passphrase)?;
        self.check_features(scans, settings.read_only)?;
        let newest = roots[0];
        // A backing that was removed keeps a root and its shards for any length of time. Writing on from that root, or
        // from one that is older still, would delete all that has come since.
        let is_for_reading_only = |root: &&Root| !settings.read_only && predates_a_removal(root, newest);
        let for_reading_only = roots.split_off(roots.iter().position(is_for_reading_only).unwrap_or(roots.len()));
        let sharing = &newest.roster.sharing;
        check_liars(newest.roster.params, settings.liars)?;
        let mut first_error = None;
        for root in &if settings.rewind { with_kept_commits(&roots) } else { vec![newest.clone()] } {
            let locations =
                self.given.iter().zip(scans).map(|(given, scan)| Location::new(given.clone(), scan.clone()));
            let mut roster = root.roster.clone();
            // A rewind must not bring back an old key.
            roster.sharing = sharing.with_threshold(root.roster.sharing.threshold, entropy);
            roster.next_key = newest.roster.next_key.clone();
            roster.chores.kept_below = newest.roster.chores.kept_below;
            roster.doubts_the_books |= newest.roster.doubts_the_books;
            if settings.reads_outsiders {
                self.admit_outsiders(&mut roster, scans);
            }
            let context = PoolContext { keys: self.keys.clone(), id: self.id(), entropy: entropy.clone(), settings };
            let table = Table::new(&context, locations.collect(), roster, root, newest.clone());
            check_undisputed(&table)?;
            let pool = Arc::new(Pool::new(context, table, root.clone()));
            match attempt(pool.clone()) {
                // An older commit would be no way out, but a loss.
                Err(Error::Unreadable(_) | Error::Incomplete) if !pool.members.denied_paths().is_empty() => {
                    return Err(permission_denied(&pool.members.denied_paths()));
                }
                Err(error @ (Error::Unreadable(_) | Error::Incomplete)) => {
                    first_error.get_or_insert_with(|| out_of_reach(&pool, &error, !for_reading_only.is_empty()));
                }
                Ok(opened) if root.commit != newest.commit => {
                    log::warn!(
                        "rewound by {} seconds, to commit {}",
                        newest.time.saturating_sub(root.time),
                        root.commit.generation
                    );
                    return Ok(opened);
                }
                Ok(opened) if settings.rewind => {
                    log::warn!(
                        "this is the newest commit: it can be opened, and --rewind goes back only where it cannot"
                    );
                    return Ok(opened);
                }
                outcome => return outcome,
            }
        }
        Err(first_error.unwrap_or(Error::Unreadable("the pool")))
    }

    /// The roots of one line of commits, newest first. It is never empty.
    fn history<'a>(&self, scans: &'a Scans, liars: usize) -> Result<Vec<&'a Root>> {
        let holders = |root: &Root| {
            scans.iter().flatten().filter(|scan| scan.roots.iter().flatten().any(|file| file.root == *root)).count()
        };
        let mut roots: Vec<&Root> =
            scans.iter().flatten().flat_map(|scan| scan.roots.iter().flatten()).map(|file| &file.root).collect();
        roots.retain(|root| holders(root) > liars);
        // A rewind that was cut short has left a second root for its commit, which says where data has moved since.
        let moves = |root: &Root| root.head.as_ref().map_or(0, |head| head.moved_to.len());
        roots.sort_by_cached_key(|root| Reverse((root.commit, moves(root), holders(root))));
        roots.dedup_by_key(|root| root.commit);
        let Some(&highest) = roots.first() else {
            check_permission(&self.given, scans)?;
            return Err(Error::TooFew(
                "no sound root was found on these backings\nAttach more of the pool's backings. If there are none, `regenfs export --salvage` saves what these hold. Nothing was changed."
                    .into(),
            ));
        };
        let follows = |root: &Root, theirs: &Root| root.descends_from(theirs.settled);
        let (ours, apart): (Vec<_>, Vec<_>) = best_roots(scans).partition(|(_, file)| follows(highest, &file.root));
        if apart.len() > liars {
            // Two copies were written apart. One of them may have the majority here.
            let has_quorum = |root: &&Root| {
                let support =
                    best_roots(scans).filter(|(_, file)| file.root.commit <= root.commit && follows(root, &file.root));
                root.roster
                    .voters()
                    .are_met_by(support.filter_map(|(_, file)| root.roster.member_with(file.holder)).collect())
            };
            let winners: Vec<&Root> = roots.iter().copied().filter(has_quorum).collect();
            let Some(&winner) = winners.first().filter(|first| winners.iter().all(|other| follows(first, other)))
            else {
                let paths = |side: &[(usize, _)]| {
                    side.iter().map(|&(i, _)| shown(&self.given[i].path)).collect::<Vec<_>>().join(" ")
                };
                return Err(Error::Failed(format!(
                    "these backings are from two copies of one pool that were written apart\n  one:   {}\n  other: {}\nList only those of one copy. Nothing was changed.",
                    paths(&ours),
                    paths(&apart)
                )));
            };
            roots.retain(|root| root.commit <= winner.commit);
        }
        let newest = roots[0];
        roots.retain(|root| newest.descends_from(root.commit));
        Ok(roots)
    }
}

fn changed_passphrase() -> Error {
    Error::Passphrase(
        "that passphrase has been changed or removed\nGive one that this pool has now. Nothing was changed.".into(),
    )
}

/// `roots` and the commits that the first of them has kept, newest first.
fn with_kept_commits(roots: &[&Root]) -> Vec<Root> {
    let mut all: Vec<Root> = roots[0].rewound().collect();
    let head_of = |root: &Root| root.head.as_ref().map(Head::id);
    let kept: Vec<_> = all.iter().map(head_of).collect();
    all.extend(roots.iter().filter(|root| !kept.contains(&head_of(root))).map(|&root| root.clone()));
    all.sort_by_key(|root| Reverse(root.commit));
    all
}

pub fn check_liars(params: Params, liars: usize) -> Result<()> {
    let most = params.locatable(params.n());
    if liars > most {
        return Err(Error::Usage(format!(
            "this pool's code ({params}) corrects at most {most} liars\nGive --liars {most} or less."
        )));
    }
    Ok(())
}

/// A writer would outrank a later commit, which may have been acknowledged.
fn check_undisputed(table: &Table) -> Result<()> {
    let disputed: Vec<String> = table.disputed_paths().iter().map(shown).collect();
    if disputed.is_empty() {
        return Ok(());
    }
    Err(Error::TooFew(format!(
        "there is a later commit on {}, which too few other backings confirm or rule out for --liars\n\
        Attach the others and try again. If that does not help, and you trust what is named, mount once\n\
        without --liars. If you do not trust it, leave it out. Nothing was changed.",
        disputed.join(" ")
    )))
}

fn out_of_reach(pool: &Pool, error: &Error, has_roots_for_reading_only: bool) -> Error {
    let (lagging, settings) = (pool.members.lagging(), pool.settings());
    let table = pool.members.table();
    let what = if let Error::Unreadable(what) = error { what } else { "some of its data" };
    let mut text = format!("the newest commit cannot be opened: {what} is not on enough of the backings here\n");
    let names = |members: Members| members.iter().map(|member| table.name_of(member)).collect::<Vec<_>>().join(" ");
    let readable = table.readable(PATIENCE);
    for (heading, members) in [("missing: ", lagging - readable), ("outdated:", lagging & readable)] {
        if !members.is_empty() {
            text += &format!("  {heading} {}\n", names(members));
        }
    }
    if settings.liars > 0 {
        text += &format!("With --liars {0}, a read needs k + {0} shards that agree.\n", settings.liars);
        text += "If you trust all these backings, try without that flag first.\n";
    }
    text += match error {
        _ if settings.rewind && has_roots_for_reading_only => {
            "There is a commit from before a backing was replaced or removed. It may be very old, and opens only with\n--read-only --rewind, if at all. Attach more backings, or save what is left with `regenfs export --salvage`.\n`regenfs repair --salvage` makes the pool writable again."
        }
        _ if settings.rewind => {
            "No older commit here can be opened either. Attach more backings, or save what is left with\n`regenfs export --salvage`."
        }
        Error::Incomplete => {
            "Attach the others and try again. If they are gone for good, mount with --read-only --incomplete to see\nwhat is left, or with --read-only --rewind to see an older commit."
        }
        _ => {
            "Attach the others and try again. If they are gone for good, mount with --read-only --rewind, or export\nwith --rewind, to see an older commit. `regenfs export --salvage` saves all that is left."
        }
    };
    Error::TooFew(text + " Nothing was changed.")
}
