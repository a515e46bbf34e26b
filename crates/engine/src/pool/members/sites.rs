//! Sites: groups of members that share a fate, and how many shards of a segment each may hold.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::pool::records::{MemberId, Members};

/// How many shards, or members, each site has. The largest count comes first, and none is zero.
#[derive(Clone, Debug, PartialEq)]
pub struct Spread(Vec<usize>);

impl FromIterator<usize> for Spread {
    fn from_iter<I: IntoIterator<Item = usize>>(counts: I) -> Spread {
        let mut counts: Vec<usize> = counts.into_iter().filter(|&count| count > 0).collect();
        counts.sort_unstable_by_key(|&count| Reverse(count));
        Spread(counts)
    }
}

impl Spread {
    pub fn largest(&self) -> usize {
        self.0.first().copied().unwrap_or(0)
    }

    /// Of so many shards on these members, if they go round the sites in turn.
    pub fn evenest(&self, shards: usize) -> Spread {
        let turns = (0..self.largest()).flat_map(|round| (0..self.0.len()).filter(move |&site| self.0[site] > round));
        let mut counts = vec![0; self.0.len()];
        turns.take(shards).for_each(|site| counts[site] += 1);
        counts.into_iter().collect()
    }

    /// The same, if they fill the largest sites first.
    pub fn worst(&self, mut shards: usize) -> Spread {
        let mut take = |&members: &usize| {
            let taken = members.min(shards);
            shards -= taken;
            taken
        };
        self.0.iter().map(&mut take).collect()
    }

    /// A bound for when both hold.
    pub fn capped_by(&self, other: &Spread) -> Spread {
        self.0.iter().zip(&other.0).map(|(a, b)| *a.min(b)).collect()
    }

    /// A bound for the sum, whichever sites the counts belong to.
    pub fn plus(&self, other: &Spread) -> Spread {
        let at = |spread: &Spread, rank: usize| spread.0.get(rank).copied().unwrap_or(0);
        (0..self.0.len().max(other.0.len())).map(|rank| at(self, rank) + at(other, rank)).collect()
    }

    /// How many whole sites may be lost, whichever they are, if so many `shards` may.
    pub fn can_lose(&self, shards: usize) -> usize {
        (1..=self.0.len()).take_while(|&sites| self.0[..sites].iter().sum::<usize>() <= shards).count()
    }
}

/// All members, by the name of their site.
#[derive(Default)]
pub struct Sites(BTreeMap<String, Members>);

impl Sites {
    pub fn insert(&mut self, name: String, member: MemberId) {
        self.0.entry(name).or_default().insert(member);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Members)> {
        self.0.iter().map(|(name, &members)| (name.as_str(), members))
    }

    /// The name of its site, and all who are on that.
    pub fn of(&self, member: MemberId) -> (&str, Members) {
        self.iter().find(|(_, members)| members.contains(member)).unwrap_or_default()
    }

    /// How many of `members` are on the site of `member`.
    pub fn crowd(&self, member: MemberId, members: Members) -> usize {
        (self.of(member).1 & members).len()
    }

    pub fn spread(&self, members: Members) -> Spread {
        self.0.values().map(|&site| (site & members).len()).collect()
    }

    /// Whether a segment on `placed` is as even as the `active` members allow.
    pub fn is_even(&self, placed: Members, active: Members) -> bool {
        self.spread(placed) == self.spread(active).evenest(placed.len())
    }

    /// Whether any choice of so many of the `active` members is even.
    pub fn leave_no_choice(&self, active: Members, shards: usize) -> bool {
        let members = self.spread(active);
        members.evenest(shards) == members.worst(shards)
    }
}

#[test]
fn shards_go_round_the_sites_and_the_largest_are_lost_first() {
    let members: Spread = [1, 0, 5, 3].into_iter().collect();
    assert_eq!([members.evenest(6), members.worst(6)], [Spread(vec![3, 2, 1]), Spread(vec![5, 1])]);
    assert_eq!([2, 3, 4, 5].map(|shards| members.evenest(6).can_lose(shards)), [0, 1, 1, 2]);
    assert_eq!([members.evenest(99), members.worst(99)], [members.clone(), members]);
}
