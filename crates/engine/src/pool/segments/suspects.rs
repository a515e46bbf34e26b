//! Segments that a read found damaged, until maintenance has examined them.

use std::collections::BTreeMap;

use crate::base::sync::Mutex;
use crate::base::sync::Rank;

use crate::backing::SegmentId;
use crate::code::Roles;
use crate::pool::members::Membership;
use crate::pool::records::{Descriptor, Members, Roster};

/// Past this many, a scrub finds the others.
const MAX_SUSPECTS: usize = 4096;

/// Each with the members that have been blamed for it.
pub struct Suspects {
    open: Mutex<BTreeMap<SegmentId, Members>>,
    /// Those that are recorded as lost. A program that reads one again and again tells nothing new.
    lost: Mutex<BTreeMap<SegmentId, Members>>,
}

impl Default for Suspects {
    fn default() -> Suspects {
        Suspects { open: Mutex::ranked(Rank::Suspects, BTreeMap::new()), lost: Mutex::default() }
    }
}

fn insert(suspects: &mut BTreeMap<SegmentId, Members>, roster: &mut Roster, id: SegmentId, blamed: Members) {
    if suspects.len() < MAX_SUSPECTS || suspects.contains_key(&id) {
        suspects.insert(id, blamed);
    } else if roster.chores.scrub_from.is_none() {
        roster.chores.demand_a_scrub();
    }
}

impl Suspects {
    /// Counts `corrupt` and `absent` shards against their members, once. A member that is known to be
    /// behind is not to blame for what it lacks.
    pub fn add(&self, members: &Membership, descriptor: &Descriptor, corrupt: Roles, absent: Roles) {
        let (mut suspects, mut table) = (self.open.lock(), members.table());
        let is_excused = |member: &_| !table.roster().members.contains_key(member) || table.is_behind(*member);
        let excused: Members = descriptor.members_of(absent).iter().filter(is_excused).collect();
        let guilty = descriptor.members_of(corrupt | absent) - excused;
        if guilty.is_empty() && !excused.is_empty() {
            return;
        }
        let known = self.lost.lock().get(&descriptor.id).copied();
        if known.is_some_and(|known| (guilty - known).is_empty()) {
            return;
        }
        let blamed = suspects.get(&descriptor.id).copied().or(known).unwrap_or_default();
        // Past the limit, what is said of the loss matters more.
        let level = if guilty.len() > descriptor.params.can_lose() { log::Level::Info } else { log::Level::Warn };
        for member in (guilty - blamed).iter() {
            log::log!(level, "{} has a bad shard of segment {:?}", table.name_of(member), descriptor.id);
            table.note_corrupt(member);
        }
        insert(&mut suspects, table.roster_mut(), descriptor.id, blamed | guilty);
    }

    pub fn add_unblamed(&self, members: &Membership, id: SegmentId) {
        let (mut suspects, mut table) = (self.open.lock(), members.table());
        let blamed = suspects.get(&id).copied().or(self.lost.lock().get(&id).copied()).unwrap_or_default();
        insert(&mut suspects, table.roster_mut(), id, blamed);
    }

    pub fn all(&self) -> BTreeMap<SegmentId, Members> {
        self.open.lock().clone()
    }

    pub fn remove(&self, id: SegmentId, is_lost: bool) {
        let (blamed, mut lost) = (self.open.lock().remove(&id), self.lost.lock());
        if !is_lost {
            lost.remove(&id);
        } else if let Some(blamed) = blamed {
            if lost.len() >= MAX_SUSPECTS {
                lost.pop_first();
            }
            lost.insert(id, blamed);
        }
    }
}
