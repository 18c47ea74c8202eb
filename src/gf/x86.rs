//! The x86-64 back ends: each is a handful of instructions and an entry point that enables them.

use std::arch::x86_64::*;

use super::kernel::{Job, Lanes};
use super::tables::{AFFINE, NIBBLES};

macro_rules! backend {
    ($name:ident($vector:ty), [$($feature:tt),+], $zero:ident, $load:ident, $store:ident,
     $xor:ident, factor($constant:ident) -> $prepared:ty $prepare:block,
     mul($x:ident, $factor:pat_param) $mul:block) => {
        #[derive(Clone, Copy)]
        pub struct $name($vector);

        impl $name {
            pub fn detected() -> bool {
                $(is_x86_feature_detected!($feature))&&+
            }

            /// # Safety
            /// `detected` returned true.
            $(#[target_feature(enable = $feature)])+
            pub unsafe fn run(job: impl Job) {
                // SAFETY: the caller has detected the instruction set.
                unsafe { job.run::<Self>() }
            }
        }

        // SAFETY (every block): `Lanes` asks its callers for the instruction set and for valid
        // pointers, and the loads and stores are the unaligned ones.
        impl Lanes for $name {
            const BYTES: usize = size_of::<$vector>();
            type Factor = $prepared;

            #[inline(always)]
            unsafe fn zero() -> Self {
                Self(unsafe { $zero() })
            }
            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                Self(unsafe { $load(from.cast()) })
            }
            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                unsafe { $store(to.cast(), self.0) }
            }
            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                Self(unsafe { $xor(self.0, other.0) })
            }
            #[inline(always)]
            unsafe fn factor(constant: u8) -> Self::Factor {
                let $constant = usize::from(constant);
                unsafe { $prepare }
            }
            #[inline(always)]
            unsafe fn mul(self, $factor: Self::Factor) -> Self {
                let $x = self.0;
                Self(unsafe { $mul })
            }
        }
    };
}

backend! {
    Avx512Gfni(__m512i), ["avx512f", "avx512bw", "gfni"],
    _mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512,
    factor(c) -> __m512i { _mm512_set1_epi64(AFFINE[c] as i64) },
    mul(x, matrix) { _mm512_gf2p8affine_epi64_epi8::<0>(x, matrix) }
}

backend! {
    Avx2Gfni(__m256i), ["avx2", "gfni"],
    _mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256,
    factor(c) -> __m256i { _mm256_set1_epi64x(AFFINE[c] as i64) },
    mul(x, matrix) { _mm256_gf2p8affine_epi64_epi8::<0>(x, matrix) }
}

backend! {
    Avx2(__m256i), ["avx2"],
    _mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256,
    factor(c) -> [__m256i; 2] {
        let [low, high] = Ssse3::factor(c as u8);
        [_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high)]
    },
    mul(x, [low, high]) {
        let nibble = _mm256_set1_epi8(15);
        _mm256_xor_si256(
            _mm256_shuffle_epi8(low, _mm256_and_si256(x, nibble)),
            _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(x), nibble)),
        )
    }
}

backend! {
    Ssse3(__m128i), ["ssse3"],
    _mm_setzero_si128, _mm_loadu_si128, _mm_storeu_si128, _mm_xor_si128,
    factor(c) -> [__m128i; 2] {
        let [low, high] = &NIBBLES[c];
        [Self::load(low.as_ptr()).0, Self::load(high.as_ptr()).0]
    },
    mul(x, [low, high]) {
        let nibble = _mm_set1_epi8(15);
        _mm_xor_si128(
            _mm_shuffle_epi8(low, _mm_and_si128(x, nibble)),
            _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(x), nibble)),
        )
    }
}
