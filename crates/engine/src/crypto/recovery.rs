//! Recovery keys: 160 random bits in Crockford's base 32, which leaves out the letters that look like others.

use zeroize::Zeroizing;

use super::entropy::Entropy;

const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const LEN: usize = 32;
const GROUP: usize = 4;

/// In groups, for writing down.
pub fn new_recovery_key(entropy: &Entropy) -> Zeroizing<String> {
    let (random, mut text) = (Zeroizing::new(entropy.array::<LEN>()), Zeroizing::new(String::with_capacity(2 * LEN)));
    for (i, byte) in random.iter().enumerate() {
        if i > 0 && i % GROUP == 0 {
            text.push('-');
        }
        text.push(ALPHABET[usize::from(byte % 32)].into());
    }
    text
}

/// The key's characters alone, however it was typed. `None` if it cannot be one.
pub fn normalize(typed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let is_spacing =
        |c: char| c.is_whitespace() || matches!(c, '-' | '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{200b}');
    let mut key = Zeroizing::new(Vec::with_capacity(LEN + 1));
    for c in str::from_utf8(typed).ok()?.chars().filter(|&c| !is_spacing(c)).take(LEN + 1) {
        key.push(match u8::try_from(c).ok()?.to_ascii_uppercase() {
            b'O' => b'0',
            b'I' | b'L' => b'1',
            byte => ALPHABET.contains(&byte).then_some(byte)?,
        });
    }
    (key.len() == LEN).then_some(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_of_case_and_spacing_give_the_same_key_and_a_missing_character_gives_none() {
        let right = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
        for typed in
            ["0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ", " oI23 4567\t89ab\ncdef \u{2013} ghjk\u{a0}mnpqrstv wxyz "]
        {
            assert_eq!(&normalize(typed.as_bytes()).unwrap()[..], right.as_bytes());
        }
        assert!(
            [&right[1..], &format!("{right}0"), &right.replace('V', "U")]
                .iter()
                .all(|typed| normalize(typed.as_bytes()).is_none())
        );
        assert!(normalize(new_recovery_key(&Entropy::System).as_bytes()).is_some());
    }
}
