//! Products of two bytes in GF(2⁸).

/// Shift-and-add multiplication: the reference from which every table is made.
pub(super) const fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 == 1 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 == 0 { 0 } else { 0x1d };
        b >>= 1;
    }
    product
}

pub(super) static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 256 * 256 {
        table[i / 256][i % 256] = multiply((i / 256) as u8, i as u8);
        i += 1;
    }
    table
};

/// For each factor, its products with each low nibble, and with each high one.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const fn nibble_products() -> [[[u8; 16]; 2]; 256] {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (factor, nibble) = (i / 16, i % 16);
        table[factor][0][nibble] = multiply(factor as u8, nibble as u8);
        table[factor][1][nibble] = multiply(factor as u8, (nibble as u8) << 4);
        i += 1;
    }
    table
}
