//! Where random bytes come from.

use rand::Rng;

pub enum Entropy {
    /// ChaCha12, reseeded from the operating system.
    System,
    /// For the simulator, which must repeat itself.
    Seeded(Box<parking_lot::Mutex<rand::rngs::StdRng>>),
}

impl Entropy {
    pub fn seeded(seed: u64) -> Entropy {
        Entropy::Seeded(Box::new(parking_lot::Mutex::new(rand::SeedableRng::seed_from_u64(seed))))
    }

    pub fn fill(&self, bytes: &mut [u8]) {
        match self {
            Entropy::System => rand::rng().fill_bytes(bytes),
            Entropy::Seeded(rng) => rng.lock().fill_bytes(bytes),
        }
    }

    pub fn array<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }
}
