//! Sizes, counts and sentences as people read them.

/// For a sentence that goes into the middle of another.
pub fn lower_first(mut text: String) -> String {
    text.get_mut(..1).into_iter().for_each(str::make_ascii_lowercase);
    text
}

pub fn size(bytes: u64) -> String {
    let unit = (bytes.max(1).ilog2() / 10) as usize;
    let value = bytes as f64 / (1u64 << (10 * unit)) as f64;
    let decimals = usize::from(unit > 0 && value < 99.95);
    format!("{value:.decimals$} {}", ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][unit])
}

/// "1 backing", "2 backings".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[test]
fn sizes_keep_three_digits() {
    assert_eq!([0, 1536, 250 << 20, u64::MAX].map(size), ["0 B", "1.5 KiB", "250 MiB", "16.0 EiB"]);
}
