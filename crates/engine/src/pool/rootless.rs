//! Opens a pool that has lost all its roots, with a root that is made up from its labels.
//!
//! Claiming a term writes that root. So it names a head that does not exist, and every reader takes it for a damaged one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::context::{PoolContext, Settings};
use super::discover::{Found, check_permission};
use super::facade::Pool;
use super::members::{Location, Scan, Table, scan_all};
use super::records::{
    BackingId, Body, Chores, CommitId, Compression, Copies, Descriptor, Duty, Format, Head, MAX_MEMBERS, Member,
    MemberId, Purpose, Root, Roster,
};
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::set::Small;
use crate::base::wire::MALFORMED;
use crate::code::{Params, Request};
use crate::crypto::Entropy;

fn absent_head(params: Params) -> Head {
    let placement = (0..params.n()).map(MemberId::new).collect();
    Head::of(&Copies::single(Descriptor {
        placement,
        ..Descriptor::new(SegmentId::first_with(0), params, Purpose::Head, 4)
    }))
}

impl Found {
    pub fn has_a_root(&self) -> bool {
        scan_all(&self.given, Some(&self.keys), usize::MAX)
            .iter()
            .flatten()
            .any(|scan| scan.best_root().is_some() || scan.unknown_key.is_some())
    }

    /// As if `commit` were its newest, and it wrote in the code `params`.
    pub fn open_without_a_root(
        &self,
        settings: Settings,
        entropy: Arc<Entropy>,
        params: Option<Params>,
        commit: CommitId,
    ) -> Result<Arc<Pool>> {
        let scans = scan_all(&self.given, Some(&self.keys), usize::MAX);
        self.check_features(&scans, settings.read_only)?;
        let Some(roster) = self.roster_from(scans.iter().flatten().collect(), params, &entropy) else {
            return check_permission(&self.given, &scans).and(Err(MALFORMED));
        };
        let root = Root { head: Some(absent_head(roster.params)), ..Root::first(roster, commit) };
        let locations = self.given.iter().zip(scans).map(|(given, scan)| Location::new(given.clone(), scan)).collect();
        let context = PoolContext { keys: self.keys.clone(), id: self.id(), entropy, settings };
        let table = Table::new(&context, locations, root.roster.clone(), &root, root.clone());
        Ok(Arc::new(Pool::new(context, table, root)))
    }

    fn roster_from(&self, scans: Vec<&Scan>, params: Option<Params>, entropy: &Entropy) -> Option<Roster> {
        let sharing = self.sharing.clone()?;
        let bodies = || scans.iter().flat_map(|scan| scan.bodies(self.id()).map(move |body| (scan, body)));
        let holders = || bodies().map(|(_, body)| body).filter(|body| body.share.is_some());
        let peers = &holders().max_by_key(|body| holders().filter(|other| has_same_peers(body, other)).count())?.peers;
        // Whoever was active and is not here is known by its place alone.
        let absent = |place: &_| Member::new(BackingId(entropy.array()), Clone::clone(place), Duty::Active);
        let mut members: BTreeMap<_, _> = peers.iter().map(|(id, place)| (*id, absent(place))).collect();
        for (scan, body) in bodies() {
            let duty = match body.share {
                _ if peers.iter().any(|(id, _)| *id == body.member) => Duty::Active,
                Some(_) => Duty::Leaving { heir: None, then_spare: true },
                None => Duty::Spare,
            };
            members.insert(body.member, Member::new(body.backing, scan.place.clone(), duty));
        }
        members.retain(|id, _| id.index() < MAX_MEMBERS);
        let own = params.filter(|params| params.n() <= peers.len());
        let with_same_k = || Request { k: Some(sharing.threshold.into()), ..Request::default() }.resolve(peers.len());
        let params = own.or_else(|| with_same_k().or_else(|_| Request::default().resolve(peers.len())).ok())?;
        // Labels tell that a salvage waits to be accepted, but not what it keeps. The next salvage keeps everything.
        let kept_below =
            bodies().any(|(_, body)| body.features & Format::UNACCEPTED_SALVAGE != 0).then_some(SegmentId::FIRST);
        let chores = Chores { may_be_converted: true, kept_below, ..Chores::default() };
        Some(Roster {
            doubts_the_books: false,
            keeps_more_snapshots: bodies().any(|(_, body)| body.features & Format::MORE_SNAPSHOTS_KEPT != 0),
            params,
            sharing,
            members,
            removed: Vec::new(),
            chores,
            compression: Compression::Off,
            next_key: None,
        })
        .filter(Roster::is_valid)
    }
}

fn has_same_peers(one: &Body, other: &Body) -> bool {
    one.peers.iter().map(|peer| peer.0).eq(other.peers.iter().map(|peer| peer.0))
}
