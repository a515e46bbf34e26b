//! Whether, and how hard, a pool compresses new data.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

/// Higher ones need far more memory, and gain nothing on short frames.
const MAX_LEVEL: u8 = 19;

#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    /// At this level. 0 stands for zstd's usual one, which is 3.
    Zstd(u8),
}

impl Compression {
    pub const USUAL: Compression = Compression::Zstd(0);
}

impl fmt::Display for Compression {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Compression::Off => formatter.write_str("off"),
            Compression::Zstd(0) => formatter.write_str("zstd"),
            Compression::Zstd(level) => write!(formatter, "zstd:{level}"),
        }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Compression, String> {
        let level =
            |text: &str| text.strip_prefix("zstd:")?.parse().ok().filter(|level| (1..=MAX_LEVEL).contains(level));
        match text.trim().to_lowercase().as_str() {
            "off" => Ok(Compression::Off),
            "zstd" => Ok(Compression::USUAL),
            other => {
                level(other).map(Compression::Zstd).ok_or(format!("give zstd, zstd:1 to zstd:{MAX_LEVEL}, or off"))
            }
        }
    }
}
