//! Where random bytes come from.

use rand::rngs::{StdRng, SysRng};
use rand::{Rng, SeedableRng, TryRng};

/// More bytes than this are drawn from a seed of this length.
const SEED: usize = 32;

pub enum Entropy {
    /// Each call asks the operating system. State that we kept would repeat itself when a snapshot of a virtual machine is
    /// resumed twice, and keys and nonces with it.
    System,
    /// For the simulator, which must repeat itself.
    Seeded(Box<parking_lot::Mutex<StdRng>>),
}

impl Entropy {
    pub fn seeded(seed: u64) -> Entropy {
        Entropy::Seeded(Box::new(parking_lot::Mutex::new(StdRng::seed_from_u64(seed))))
    }

    pub fn fill(&self, bytes: &mut [u8]) {
        match self {
            Entropy::System if bytes.is_empty() => {}
            Entropy::System if bytes.len() <= SEED => {
                SysRng.try_fill_bytes(bytes).expect("the system gives random bytes")
            }
            Entropy::System => StdRng::from_seed(self.array::<SEED>()).fill_bytes(bytes),
            Entropy::Seeded(rng) => rng.lock().fill_bytes(bytes),
        }
    }

    pub fn array<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }
}

/// A fork copies the memory of a process, as a snapshot of its machine does.
#[test]
fn two_copies_of_a_process_draw_different_bytes() {
    use std::io::{Read, Write};
    for len in [16, 100] {
        let (mut ours, mut theirs) = (vec![0; len], vec![0; len]);
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        Entropy::System.fill(&mut ours);
        // SAFETY: the child takes no lock and allocates nothing before it exits.
        let child = unsafe { libc::fork() };
        Entropy::System.fill(&mut ours);
        if child == 0 {
            // SAFETY: it takes a plain number.
            unsafe { libc::_exit(writer.write_all(&ours).is_err().into()) }
        }
        drop(writer);
        reader.read_exact(&mut theirs).unwrap();
        rustix::process::waitpid(rustix::process::Pid::from_raw(child), rustix::process::WaitOptions::empty()).unwrap();
        assert_ne!(ours, theirs);
    }
}
