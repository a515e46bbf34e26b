//! How many liars repairs allow for: those of the opening, or more while a command has asked for that.

use super::facade::Pool;

/// Repairs allow for its liars while it lives.
pub struct Wariness<'a> {
    pool: &'a Pool,
    liars: usize,
}

impl Drop for Wariness<'_> {
    fn drop(&mut self) {
        let mut asked = self.pool.asked_liars.lock();
        if let Some(place) = asked.iter().position(|&liars| liars == self.liars) {
            asked.swap_remove(place);
        }
    }
}

impl Pool {
    pub fn allow_for_liars(&self, liars: usize) -> Wariness<'_> {
        self.asked_liars.lock().push(liars);
        Wariness { pool: self, liars }
    }

    pub fn liars_in_repairs(&self) -> usize {
        self.asked_liars.lock().iter().copied().fold(self.settings().liars, usize::max)
    }
}
