//! How much the kernel may do without asking us.

use std::time::Duration;

use regenfs_engine::fs::Ino;

const FOREVER: Duration = Duration::from_secs(365 * 86_400);
/// Before this release, a file that was read without `open` can be evicted during its read-ahead,
/// which deadlocks a daemon that is short of memory (Linux commit bd5603eaae0a). The fault dates from
/// 6.9, and reached older stable series, so no earlier version number proves a kernel sound.
const SAFE_WITHOUT_OPEN: [u32; 3] = [6, 18, 3];

#[derive(Clone, Copy)]
pub struct Caching {
    /// How long names and attributes stay valid.
    pub lifetime: Duration,
    pub skips_open: bool,
    pub skips_opendir: bool,
    pub keeps_links: bool,
}

fn is_safe_without_open(release: &str) -> bool {
    let version = release.split(|c: char| c != '.' && !c.is_ascii_digit()).next().unwrap_or_default();
    let numbers: Vec<u32> = version.split('.').map_while(|number| number.parse().ok()).collect();
    numbers[..] >= SAFE_WITHOUT_OPEN[..]
}

impl Caching {
    /// Under `allow_root` the kernel lets everyone in, and only a request that reaches us can be refused.
    pub const NONE: Caching =
        Caching { lifetime: Duration::ZERO, skips_open: false, skips_opendir: false, keeps_links: false };

    /// For a directory and its entries. Snapshots come and go without the kernel's knowing.
    pub fn lifetime_in(self, directory: Ino) -> Duration {
        if directory == Ino::SNAPSHOTS { Duration::ZERO } else { self.lifetime }
    }

    pub fn most() -> Caching {
        let skips_open = is_safe_without_open(&rustix::system::uname().release().to_string_lossy());
        Caching { lifetime: FOREVER, skips_open, skips_opendir: true, keeps_links: true }
    }
}

#[test]
fn only_kernels_with_the_read_ahead_fix_do_without_open() {
    assert!(["6.18.3", "6.18.44-fc", "6.19.0-rc1", "6.19", "7.0.1"].into_iter().all(is_safe_without_open));
    assert!(
        !["6.18.2-arch1", "6.18-9", "6.9.0", "6.1.0-41-amd64", "5.15.190", ""].into_iter().any(is_safe_without_open)
    );
}
