//! Chooses the commit to open: the highest authentic root, unless the owner asks to rewind.

use std::cmp::Reverse;
use std::sync::Arc;

use parking_lot::Mutex;

use super::discover::Found;
use super::root::Root;
use super::roster::Members;
use super::sighting::{Sighting, Site};
use super::state::State;
use super::watch::inspect;
use super::{Pool, Settings};
use crate::backing::PATIENCE;
use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::crypto::Entropy;

/// How often an opening is tried that another writer overtakes.
const OPENINGS: usize = 8;

type Sightings = [Result<Sighting, String>];

fn best_roots(sightings: &Sightings) -> impl Iterator<Item = (usize, &super::RootFile)> {
    sightings.iter().enumerate().filter_map(|(i, seen)| Some((i, seen.as_ref().ok()?.best_root()?)))
}

impl Found {
    /// Offers `attempt` the pool at its newest commit, and when rewinding at each older one, until
    /// it succeeds. If the roots have moved on meanwhile, it starts again. It writes nothing itself.
    pub fn open<T>(
        &self,
        settings: Settings,
        passphrase: Option<&[u8]>,
        entropy: Arc<Entropy>,
        mut attempt: impl FnMut(Arc<Pool>) -> Result<T>,
    ) -> Result<T> {
        let enough = if settings.patient { usize::MAX } else { self.directories.len() };
        let look = || inspect(&self.given, Some((self.id(), &self.key)), enough);
        let latest =
            |sightings: &Sightings| best_roots(sightings).map(|(_, file)| (file.root.commit, file.promised)).max();
        let mut sightings = look();
        for _ in 0..OPENINGS {
            let outcome = self.open_as_seen(&sightings, settings, passphrase, &entropy, &mut attempt);
            if !matches!(outcome, Err(Error::TooFew(_) | Error::ReadOnly(_))) {
                return outcome;
            }
            let before = std::mem::replace(&mut sightings, look());
            if latest(&sightings) <= latest(&before) {
                return outcome;
            }
        }
        Err(Error::Failed("another machine keeps writing to this pool\nUnmount it there, and try again.".into()))
    }

    fn open_as_seen<T>(
        &self,
        sightings: &Sightings,
        settings: Settings,
        passphrase: Option<&[u8]>,
        entropy: &Arc<Entropy>,
        mut attempt: impl FnMut(Arc<Pool>) -> Result<T>,
    ) -> Result<T> {
        let roots = self.history(sightings, settings.liars)?;
        let newest = roots[0];
        let sharing = &newest.roster.sharing;
        // Labels that missed a change of passphrase still give the key. They must not be a way in.
        if sharing.lock().is_some_and(|lock| Some(lock) != self.lock)
            && !passphrase.is_some_and(|passphrase| sharing.accepts(passphrase))
        {
            return Err(Error::Passphrase(
                "the passphrase of this pool has been changed\nGive the new one. Nothing was changed.".into(),
            ));
        }
        check_liars(newest, settings.liars)?;
        let mut first_error = None;
        for root in roots.iter().take(if settings.rewind { usize::MAX } else { 1 }) {
            let sites =
                self.given.iter().cloned().zip(sightings.iter().cloned()).map(|(given, seen)| Site::new(given, seen));
            let mut state = State::new(sites.collect(), (*root).clone(), newest.clone());
            // A rewind must not bring back an old passphrase.
            state.roster.sharing = sharing.with_threshold(root.roster.sharing.threshold, entropy);
            state.reseat(self.id(), settings.liars);
            let (key, entropy, state) = (self.key.clone(), entropy.clone(), Mutex::new(state));
            let pool = Arc::new(Pool {
                key,
                id: self.id(),
                entropy,
                settings,
                order: Mutex::default(),
                state,
                reserved: Arc::default(),
                recent_keys: Mutex::new(lru::LruCache::new(super::RECENT_KEYS)),
            });
            match attempt(pool.clone()) {
                Err(Error::Unreadable(what)) => first_error = first_error.or_else(|| Some(pool.out_of_reach(what))),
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
    fn history<'a>(&self, sightings: &'a Sightings, liars: usize) -> Result<Vec<&'a Root>> {
        let holders = |root: &Root| {
            sightings.iter().flatten().filter(|seen| seen.roots.iter().flatten().any(|file| file.root == *root)).count()
        };
        let mut roots: Vec<&Root> =
            sightings.iter().flatten().flat_map(|seen| seen.roots.iter().flatten()).map(|file| &file.root).collect();
        roots.retain(|root| holders(root) > liars);
        roots.sort_by_key(|root| Reverse((root.commit, holders(root))));
        roots.dedup();
        let Some(&highest) = roots.first() else {
            return Err(Error::TooFew(
                "no sound root was found on these backings\nAttach more of the pool's backings. Nothing was changed."
                    .into(),
            ));
        };
        let follows = |root: &Root, theirs: &Root| root.descends_from(theirs.settled);
        let (ours, apart): (Vec<_>, Vec<_>) = best_roots(sightings).partition(|(_, file)| follows(highest, &file.root));
        if apart.len() > liars {
            // Two copies were written apart. One of them may have the majority here.
            let has_quorum = |root: &&Root| {
                let support = best_roots(sightings)
                    .filter(|(_, file)| file.root.commit <= root.commit && follows(root, &file.root));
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

fn check_liars(root: &Root, liars: usize) -> Result<()> {
    let params = root.roster.params;
    let most = params.locatable(params.n());
    if liars > most {
        return Err(Error::Usage(format!(
            "this pool's code ({params}) corrects at most {most} liars\nGive --liars {most} or less."
        )));
    }
    Ok(())
}

impl Pool {
    /// Whether every segment is sure to have enough shards here, without looking.
    pub fn is_surely_complete(&self) -> bool {
        let state = self.state.lock();
        let whole: Members =
            state.readable(PATIENCE).iter().filter(|member| !state.roster.members[member].behind).collect();
        let lacking = (state.roster.holders() - whole).len();
        lacking == 0
            || (!state.roster.chores.reshape && lacking + self.settings.liars <= state.roster.params.can_lose())
    }

    /// The members that are absent, or lack the commit that was opened.
    pub fn lagging(&self) -> Members {
        let state = self.state.lock();
        state.roster.holders()
            - (state.members_that(|_, seat| seat.ceiling >= state.root.commit) & state.readable(PATIENCE))
    }

    fn out_of_reach(&self, what: &str) -> Error {
        let lagging = self.lagging();
        let state = self.state.lock();
        let names = |members: Members| members.iter().map(|member| state.name_of(member)).collect::<Vec<_>>().join(" ");
        let mut text = format!("the newest commit cannot be opened: {what} is not on enough of the backings here\n");
        for (heading, members) in
            [("missing: ", lagging - state.readable(PATIENCE)), ("outdated:", lagging & state.readable(PATIENCE))]
        {
            text += &if members.is_empty() { String::new() } else { format!("  {heading} {}\n", names(members)) };
        }
        if self.settings.liars > 0 {
            text += &format!("With --liars {0}, a read needs k + {0} shards that agree.\n", self.settings.liars);
        }
        text += match self.settings.rewind {
            true => "No older commit here can be opened either. Attach more backings. Nothing was changed.",
            false if what == super::SOME_DATA => {
                "Attach the others and try again. If they are gone for good, mount with --read-only --incomplete to see\nwhat is left, or with --read-only --rewind to see an older commit. Nothing was changed."
            }
            false => {
                "Attach the others and try again. If they are gone for good, mount with --read-only --rewind, or export\nwith --rewind, to see an older commit. Nothing was changed."
            }
        };
        Error::TooFew(text)
    }
}
