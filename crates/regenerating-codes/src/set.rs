//! A set of small ids in one word, typed so that a set of roles cannot pass for a set of other ids.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, Sub};

/// An id below 64.
pub trait Small: Copy {
    fn new(index: usize) -> Self;
    fn index(self) -> usize;
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "internals", derive(borsh::BorshSerialize, borsh::BorshDeserialize))]
pub struct Set<T>(u64, PhantomData<T>);

impl<T: Small> Set<T> {
    pub const EMPTY: Self = Self(0, PhantomData);

    pub fn of(item: T) -> Self {
        Self(1u64.checked_shl(item.index() as u32).unwrap_or(0), PhantomData)
    }

    pub fn below(count: usize) -> Self {
        (0..count).map(T::new).collect()
    }

    pub fn contains(self, item: T) -> bool {
        !(self & Self::of(item)).is_empty()
    }

    pub fn insert(&mut self, item: T) {
        *self = *self | Self::of(item);
    }

    pub fn remove(&mut self, item: T) {
        *self = *self - Self::of(item);
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        let rests = std::iter::successors(Some(self.0), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|&rest| rest != 0).map(|rest| T::new(rest.trailing_zeros() as usize))
    }

    /// The `count` lowest.
    pub fn first(self, count: usize) -> Self {
        self.iter().take(count).collect()
    }

    /// Every subset with `size` items.
    pub fn subsets(self, size: usize) -> impl Iterator<Item = Self> {
        let all = self.len();
        // Gosper's rule gives the next larger word with as many bits set.
        let next = |&picks: &u128| {
            let lowest = picks & picks.wrapping_neg();
            (picks != 0).then(|| (picks + lowest) | ((((picks + lowest) ^ picks) / lowest) >> 2))
        };
        std::iter::successors(Some((1u128 << size) - 1), next).take_while(move |picks| picks >> all == 0).map(
            move |picks| self.iter().enumerate().filter(|(i, _)| picks >> i & 1 == 1).map(|(_, item)| item).collect(),
        )
    }
}

impl<T: Small> Default for Set<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T: Small> FromIterator<T> for Set<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        items.into_iter().fold(Self::EMPTY, |set, item| set | Self::of(item))
    }
}

impl<T> BitOr for Set<T> {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0, PhantomData)
    }
}

impl<T> BitAnd for Set<T> {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0, PhantomData)
    }
}

impl<T> Sub for Set<T> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0, PhantomData)
    }
}

impl<T: Small> fmt::Debug for Set<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.iter().map(T::index)).finish()
    }
}
