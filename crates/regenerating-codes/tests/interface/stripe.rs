//! Encoded data, and a repair in which each party makes its own plan.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use regenerating_codes::{Code, Error, Repair, Scheme};

pub const SCHEMES: [Scheme; 17] = [
    Scheme::ReedSolomon { n: 6, k: 4 },
    Scheme::ReedSolomon { n: 9, k: 3 },
    Scheme::Mirror,
    Scheme::Clay { n: 6, k: 4 },
    Scheme::Clay { n: 5, k: 2 },
    Scheme::Msr { n: 6, k: 3, d: 5 },
    Scheme::Msr { n: 7, k: 3, d: 4 },
    Scheme::Mbr { n: 6, k: 3, d: 5 },
    Scheme::Mbr { n: 7, k: 3, d: 4 },
    Scheme::Mbcr { n: 6, k: 3, t: 2 },
    Scheme::Mbcr { n: 5, k: 2, t: 3 },
    Scheme::SecretMsr { n: 6, k: 3, d: 5, l: 1, m: 0 },
    Scheme::SecretMsr { n: 6, k: 3, d: 5, l: 2, m: 1 },
    Scheme::SecretMbr { n: 6, k: 3, d: 4, l: 2 },
    Scheme::SecretMbcr { n: 6, k: 3, t: 2, l: 1 },
    Scheme::WeakMbr { n: 6, k: 3, d: 4 },
    Scheme::AontMbr { n: 6, k: 3, d: 4 },
];

pub fn seeded() -> StdRng {
    const SEED: u64 = 20_261_225;
    println!("seed {SEED}");
    StdRng::seed_from_u64(SEED)
}

pub fn random_bytes(len: usize, rng: &mut StdRng) -> Vec<u8> {
    (0..len).map(|_| rng.random()).collect()
}

/// Each message, with its sender.
pub type Inbox = Vec<(usize, Vec<u8>)>;

pub struct Stripe {
    pub code: Code,
    pub data: Vec<u8>,
    pub shards: Vec<Vec<u8>>,
}

impl Stripe {
    pub fn of(code: Code, data: Vec<u8>, random: &[u8]) -> Stripe {
        let mut shards = vec![vec![0xee; code.shard_len(data.len()).unwrap()]; code.n()];
        code.encode(&data, random, &mut shards).unwrap();
        Stripe { code, data, shards }
    }

    pub fn random(scheme: Scheme, rng: &mut StdRng) -> Stripe {
        let code = Code::new(scheme).unwrap();
        let len = code.padded_len(rng.random_range(0..5000)).unwrap();
        let random = random_bytes(code.random_len(len).unwrap(), rng);
        Stripe::of(code, random_bytes(len, rng), &random)
    }

    pub fn shard_len(&self) -> usize {
        self.shards[0].len()
    }

    pub fn shuffled(&self, rng: &mut StdRng) -> Vec<usize> {
        let mut numbers: Vec<usize> = (0..self.code.n()).collect();
        numbers.shuffle(rng);
        numbers
    }

    pub fn pick(&self, numbers: &[usize]) -> Vec<(usize, &[u8])> {
        numbers.iter().map(|&number| (number, &self.shards[number][..])).collect()
    }

    /// What each shard's holder has received at the end of a repair. Every sender asks `plan` for its own plan.
    pub fn messages(&self, mut plan: impl FnMut() -> Repair) -> Vec<Inbox> {
        let (repair, mut inboxes) = (plan(), vec![Inbox::new(); self.code.n()]);
        for transfer in repair.transfers() {
            let shard = &self.shards[transfer.from];
            let read: Vec<u8> = transfer.reads.iter().flat_map(|range| &shard[range.clone()]).copied().collect();
            let mut message = vec![0xee; transfer.len];
            plan().help(transfer, &read, &mut message).unwrap();
            inboxes[transfer.to].push((transfer.from, message));
        }
        for transfer in repair.exchanges() {
            let mut message = vec![0xee; transfer.len];
            plan().exchange(transfer, &inboxes[transfer.from], &mut message).unwrap();
            inboxes[transfer.to].push((transfer.from, message));
        }
        inboxes
    }

    pub fn combined(&self, repair: &Repair, newcomer: usize, inbox: &Inbox) -> Result<Vec<u8>, Error> {
        let mut shard = vec![0xee; self.shard_len()];
        repair.combine(newcomer, inbox, &mut shard).map(|()| shard)
    }
}

/// How many shards a repair takes on at most.
pub fn most_lost(scheme: Scheme) -> usize {
    match scheme {
        Scheme::Mbcr { t, .. } | Scheme::SecretMbcr { t, .. } => t,
        _ => 1,
    }
}
