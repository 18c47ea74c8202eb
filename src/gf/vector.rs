//! Makes a back end of a handful of instructions: a vector type, and an entry point that enables
//! them. The calling module supplies `is_detected!` and `prefetch`.

macro_rules! backend {
    ($name:ident($vector:ty; $registers:literal), [$($feature:tt),+], $zero:ident, $load:ident, $store:ident,
     $xor:ident, factor($constant:ident) -> $prepared:ty $prepare:block,
     mul($x:ident, $factor:pat_param) $mul:block) => {
        #[derive(Clone, Copy)]
        pub struct $name($vector);

        impl $name {
            pub fn detected() -> bool {
                $(is_detected!($feature))&&+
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
            const REGISTERS: usize = $registers;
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
            #[inline(always)]
            unsafe fn prefetch(address: *const u8) {
                prefetch(address)
            }
        }
    };
}

pub(super) use backend;
