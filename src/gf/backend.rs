//! Choosing an instruction set at run time. A `Backend` exists only if this CPU can run it.

use std::sync::LazyLock;

#[cfg(target_arch = "aarch64")]
use super::arm;
use super::kernel::Job;
#[cfg(target_arch = "x86_64")]
use super::x86;

#[derive(Clone, Copy, Debug)]
pub struct Backend(Kind);

#[derive(Clone, Copy, Debug)]
enum Kind {
    #[cfg(target_arch = "x86_64")]
    Avx512Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx2Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Ssse3,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Scalar,
}

impl Backend {
    /// What this CPU can run, fastest first. The last is always the scalar one.
    pub fn available() -> Vec<Self> {
        let kinds = [
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx512Gfni, x86::Avx512Gfni::detected()),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2Gfni, x86::Avx2Gfni::detected()),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2, x86::Avx2::detected()),
            #[cfg(target_arch = "x86_64")]
            (Kind::Ssse3, x86::Ssse3::detected()),
            #[cfg(target_arch = "aarch64")]
            (Kind::Neon, arm::Neon::detected()),
            (Kind::Scalar, true),
        ];
        let detected = kinds.into_iter().filter(|&(_, detected)| detected);
        detected.map(|(kind, _)| Self(kind)).collect()
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Backend> = LazyLock::new(|| Backend::available()[0]);
        *BEST
    }

    pub fn name(self) -> String {
        format!("{:?}", self.0)
    }

    pub(super) fn run(self, job: impl Job) {
        // SAFETY: `available` made this value, having detected its instruction set.
        unsafe {
            match self.0 {
                #[cfg(target_arch = "x86_64")]
                Kind::Avx512Gfni => x86::Avx512Gfni::run(job),
                #[cfg(target_arch = "x86_64")]
                Kind::Avx2Gfni => x86::Avx2Gfni::run(job),
                #[cfg(target_arch = "x86_64")]
                Kind::Avx2 => x86::Avx2::run(job),
                #[cfg(target_arch = "x86_64")]
                Kind::Ssse3 => x86::Ssse3::run(job),
                #[cfg(target_arch = "aarch64")]
                Kind::Neon => arm::Neon::run(job),
                Kind::Scalar => job.run::<u8>(),
            }
        }
    }
}
