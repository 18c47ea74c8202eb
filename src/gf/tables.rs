//! Multiplication by each constant, in the forms that the back ends use. Built at compile time.

const fn mul(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 != 0 { 0x1d } else { 0 };
        b >>= 1;
    }
    product
}

/// For each constant, its products with the 16 low nibbles and with the 16 high nibbles.
pub static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (c, nibble) = (i / 16, i % 16);
        table[c][0][nibble] = mul(c as u8, nibble as u8);
        table[c][1][nibble] = mul(c as u8, (nibble as u8) << 4);
        i += 1;
    }
    table
};

/// For each constant, its 8x8 bit matrix as `gf2p8affine` takes it: byte `7 - i` selects the
/// input bits that add up to output bit `i`. (`gf2p8mul` is tied to another polynomial.)
#[cfg(target_arch = "x86_64")]
pub static AFFINE: [u64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (c, output, input) = (i / 64, i / 8 % 8, i % 8);
        let bit = (mul(c as u8, 1 << input) >> output) & 1;
        table[c] |= (bit as u64) << (8 * (7 - output) + input);
        i += 1;
    }
    table
};
