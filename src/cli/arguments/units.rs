//! Times, sizes and addresses as people write them.

use std::net::SocketAddr;
use std::time::Duration;

/// `Duration::MAX` stands for never.
pub fn duration(text: &str) -> Result<Duration, String> {
    let lower = text.to_lowercase();
    if lower == "never" || lower == "off" {
        return Ok(Duration::MAX);
    }
    if let Ok(seconds) = text.parse() {
        return Ok(Duration::from_secs(seconds));
    }
    // As written comes first, since `M` is a month and `m` a minute.
    let parsed = humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&lower));
    parsed.map_err(|_| "give a time such as 5s, 10m, 12h or 30d".into())
}

/// 1M and 1MiB are 1024² bytes, and 1MB is 1000².
pub fn size(text: &str) -> Result<u64, String> {
    let config =
        if text.ends_with(['b', 'B']) { parse_size::Config::new() } else { parse_size::Config::new().with_binary() };
    config
        .parse_size(text)
        .ok()
        .filter(|bytes| (1..1 << 60).contains(bytes))
        .ok_or("give a size such as 50M, 50MiB or 4TB".into())
}

/// No name is looked up.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let numeric = text.to_lowercase().strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    numeric
        .as_deref()
        .unwrap_or(text)
        .parse()
        .map_err(|_| "give an address and a port, such as 127.0.0.1:9000 or [::1]:0".into())
}

fn without_per_second(text: &str) -> &str {
    text.strip_suffix("/s").or(text.strip_suffix("/S")).unwrap_or(text)
}

pub fn rate(text: &str) -> Result<u64, String> {
    size(without_per_second(text))
}

/// What a time means, if that is likely to surprise. A large bare number comes from someone who knows.
pub fn surprise_in_time(text: &str) -> Option<String> {
    if let Ok(number @ 1..3600) = text.parse::<u64>() {
        return Some(format!("{number} seconds; write {number}s, {number}m, {number}h or {number}d"));
    }
    let months: u64 = text.strip_suffix('M')?.trim().parse().ok()?;
    Some(format!("{months} months; write {months}months, or {months}m for minutes"))
}

/// What a size means, if that is likely to surprise.
pub fn surprise_in_size(text: &str) -> Option<String> {
    let number = without_per_second(text).parse::<f64>().ok().filter(|&number| number < 1e5)?;
    Some(format!("{number} bytes; write {number}B, {number}K, {number}M, {number}G or {number}T"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_read_as_people_write_them() {
        assert_eq!(
            ["50M", "50MiB", "50MB", "1.5k"].map(|text| size(text).unwrap()),
            [50 << 20, 50 << 20, 50_000_000, 1536]
        );
        assert_eq!(["5s", "10m", "30d", "7"].map(|text| duration(text).unwrap().as_secs()), [5, 600, 2_592_000, 7]);
        assert!(size("0").is_err() && size("lots").is_err() && duration("soon").is_err());
    }

    #[test]
    fn capitals_change_nothing_but_a_month() {
        assert_eq!(["NEVER", "Off"].map(|text| duration(text).unwrap()), [Duration::MAX; 2]);
        assert_eq!(
            ["30D", "12H", "10MIN", "1M"].map(|text| duration(text).unwrap().as_secs()),
            [2_592_000, 43_200, 600, 2_630_016]
        );
        assert_eq!(["50m/s", "50MIB/S"].map(|text| rate(text).unwrap()), [50 << 20; 2]);
    }

    #[test]
    fn only_what_may_surprise_is_warned_of() {
        assert!(["30", "10M"].iter().all(|text| surprise_in_time(text).is_some()));
        assert!(["0", "30s", "10m", "86400", "never"].iter().all(|text| surprise_in_time(text).is_none()));
        assert!(["50", "50/s", "1.5"].iter().all(|text| surprise_in_size(text).is_some()));
        assert!(["50M", "50B", "52428800"].iter().all(|text| surprise_in_size(text).is_none()));
    }
}
