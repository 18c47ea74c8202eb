//! The multiply-accumulate loop, written once for any vector width.
//!
//! Everything here is inlined into a back end's entry point, which enables the instruction set.

use super::tables::NIBBLES;

/// A vector of field elements. The methods may be called only on a CPU that has the
/// implementation's instruction set; pointers need `BYTES` valid bytes and no alignment.
pub trait Lanes: Copy {
    const BYTES: usize;
    /// A constant, made ready for `mul`.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn factor(constant: u8) -> Self::Factor;
    unsafe fn mul(self, factor: Self::Factor) -> Self;
}

/// Work that a back end instantiates with its own vectors.
pub trait Job {
    /// # Safety
    /// The CPU has `V`'s instruction set.
    unsafe fn run<V: Lanes>(self);
}

/// The scalar back end, which also finishes the tails of the others.
impl Lanes for u8 {
    const BYTES: usize = 1;
    type Factor = &'static [[u8; 16]; 2];

    #[inline(always)]
    unsafe fn zero() -> Self {
        0
    }
    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for the pointer.
        unsafe { *from }
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller vouches for the pointer.
        unsafe { *to = self }
    }
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
    #[inline(always)]
    unsafe fn factor(constant: u8) -> Self::Factor {
        &NIBBLES[usize::from(constant)]
    }
    #[inline(always)]
    unsafe fn mul(self, [low, high]: Self::Factor) -> Self {
        low[usize::from(self & 15)] ^ high[usize::from(self >> 4)]
    }
}

/// Sets each of `N` targets to a sum over `terms`: a source, with its coefficient for each target.
///
/// # Safety
/// The CPU has `V`'s instruction set, every pointer is valid for `len` bytes, and no target
/// overlaps a source or another target.
#[inline(always)]
pub unsafe fn combine<V: Lanes, const N: usize>(
    targets: [*mut u8; N],
    terms: impl Iterator<Item = (*const u8, [u8; N])> + Clone,
    len: usize,
) {
    // SAFETY: the caller's promises are those of `sweep`.
    unsafe {
        let done = sweep::<V, N, 4>(targets, &terms, 0, len);
        let done = sweep::<V, N, 1>(targets, &terms, done, len);
        sweep::<u8, N, 1>(targets, &terms, done, len);
    }
}

/// Works from `at` towards `len`, `WIDTH` vectors at a time, and returns where it stopped.
#[inline(always)]
unsafe fn sweep<V: Lanes, const N: usize, const WIDTH: usize>(
    targets: [*mut u8; N],
    terms: &(impl Iterator<Item = (*const u8, [u8; N])> + Clone),
    mut at: usize,
    len: usize,
) -> usize {
    while at + WIDTH * V::BYTES <= len {
        // SAFETY: every access lies within `at..at + WIDTH * V::BYTES`, so within `len`.
        unsafe {
            let mut sums = [[V::zero(); WIDTH]; N];
            for (source, coefficients) in terms.clone() {
                let mut loaded = [V::zero(); WIDTH];
                for (i, vector) in loaded.iter_mut().enumerate() {
                    *vector = V::load(source.add(at + i * V::BYTES));
                }
                for (sum, coefficient) in sums.iter_mut().zip(coefficients) {
                    let factor = V::factor(coefficient);
                    for (sum, vector) in sum.iter_mut().zip(loaded) {
                        *sum = sum.xor(vector.mul(factor));
                    }
                }
            }
            for (sum, target) in sums.iter().zip(targets) {
                for (i, vector) in sum.iter().enumerate() {
                    vector.store(target.add(at + i * V::BYTES));
                }
            }
        }
        at += WIDTH * V::BYTES;
    }
    at
}
