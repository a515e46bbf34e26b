//! How often the kernel has been told of each inode.

use std::collections::HashMap;

use super::Ino;

const GROUP: u64 = 16;
/// A table with room for no more groups than this is not worth shrinking.
const SMALL: usize = 1 << 12;

#[derive(Default)]
pub struct Lookups {
    /// Neighbours share an entry, which keeps ten million of them small.
    groups: HashMap<u64, [u8; GROUP as usize]>,
    /// What does not fit there.
    excess: HashMap<Ino, u64>,
}

impl Lookups {
    pub fn add(&mut self, ino: Ino) {
        match &mut self.groups.entry(ino.0 / GROUP).or_default()[(ino.0 % GROUP) as usize] {
            &mut u8::MAX => *self.excess.entry(ino).or_default() += 1,
            count => *count += 1,
        }
    }

    pub fn subtract(&mut self, ino: Ino, times: u64) {
        let Some(group) = self.groups.get_mut(&(ino.0 / GROUP)) else { return };
        let count = &mut group[(ino.0 % GROUP) as usize];
        let left = (u64::from(*count) + self.excess.remove(&ino).unwrap_or(0)).saturating_sub(times);
        *count = u8::try_from(left).unwrap_or(u8::MAX);
        if left > u64::from(*count) {
            self.excess.insert(ino, left - u64::from(*count));
        }
        if *group == [0; GROUP as usize] {
            self.groups.remove(&(ino.0 / GROUP));
            if self.groups.capacity() > SMALL.max(8 * self.groups.len()) {
                self.groups.shrink_to_fit();
            }
        }
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.groups.get(&(ino.0 / GROUP)).is_some_and(|group| group[(ino.0 % GROUP) as usize] > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inode_is_known_until_its_last_lookup_is_forgotten() {
        for (count, at_once) in [(1, 1), (255, 1), (256, 1), (1000, 7), (1000, 745), (1000, 999)] {
            let mut lookups = Lookups::default();
            (0..count).for_each(|_| lookups.add(Ino(17)));
            lookups.add(Ino(18));
            for _ in 0..u64::div_ceil(count, at_once) {
                assert!(lookups.contains(Ino(17)));
                lookups.subtract(Ino(17), at_once);
            }
            assert!(!lookups.contains(Ino(17)) && lookups.contains(Ino(18)) && lookups.excess.is_empty());
        }
    }

    #[test]
    fn the_memory_of_a_walk_is_given_back() {
        let (mut lookups, inodes) = (Lookups::default(), || (0..100_000).map(|number| Ino(number * GROUP)));
        inodes().for_each(|ino| lookups.add(ino));
        inodes().for_each(|ino| lookups.subtract(ino, 1));
        assert!(lookups.groups.capacity() <= SMALL);
    }
}
