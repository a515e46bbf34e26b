//! How often the kernel has been told of each inode.

use std::collections::HashMap;

use super::Ino;

const GROUP: u64 = 16;

/// Neighbours share an entry, which keeps a million of them small.
#[derive(Default)]
pub struct Lookups(HashMap<u64, [u32; GROUP as usize]>);

impl Lookups {
    pub fn add(&mut self, ino: Ino) {
        let count = &mut self.0.entry(ino.0 / GROUP).or_default()[(ino.0 % GROUP) as usize];
        *count = count.saturating_add(1);
    }

    /// A count that has overflowed stays, and with it the file, until the next mount.
    pub fn subtract(&mut self, ino: Ino, times: u64) {
        let Some(group) = self.0.get_mut(&(ino.0 / GROUP)) else { return };
        let count = &mut group[(ino.0 % GROUP) as usize];
        if *count < u32::MAX {
            *count = u64::from(*count).saturating_sub(times) as u32;
        }
        if *group == [0; GROUP as usize] {
            self.0.remove(&(ino.0 / GROUP));
        }
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.0.get(&(ino.0 / GROUP)).is_some_and(|group| group[(ino.0 % GROUP) as usize] > 0)
    }
}
