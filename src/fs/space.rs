//! Finding room for data and names, giving it back, and saying how much there is.

use super::allocator::Request;
use super::region::data_start;
use super::runs::{Run, Runs};
use super::{BLOCK, Fs, Result};
use crate::array;

/// About what a file with one name takes in the database.
pub const FILE_RECORD_BYTES: u64 = 256;

const RECORDS_PER_BLOCK: u64 = BLOCK / FILE_RECORD_BYTES;

/// How far the namespace may grow into the volume's reserve. The rest is kept for deleting.
const OVERDRAFT_BYTES: u64 = 512 << 10;

/// The growth of the namespace since the volume last had a stripe to give.
#[derive(Clone, Copy)]
pub struct Overdraft {
    bytes_left: u64,
    /// What the namespace took at the start.
    stripes: u64,
}

/// Space in blocks, and inodes.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct StatFs {
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl Fs {
    /// Never blocks on a disk. Deleted data counts as free, since a write that needs it gets it.
    pub fn statfs(&self) -> StatFs {
        let (space, stripe_blocks) = (self.volume.space(), self.volume.stripe_blocks());
        let blocks = (space.used_stripes + space.free_stripes) * stripe_blocks;
        let unstarted_blocks = space.free_stripes * stripe_blocks;
        let reusable_blocks =
            self.allocator.lock().free_blocks() + self.store.backlog().freeing_blocks;
        let overdraft_left = self
            .overdraft
            .lock()
            .map_or(OVERDRAFT_BYTES, |it| it.bytes_left);
        let free_inodes =
            unstarted_blocks.saturating_mul(RECORDS_PER_BLOCK) + overdraft_left / FILE_RECORD_BYTES;
        StatFs {
            blocks,
            free_blocks: blocks.min(unstarted_blocks + reusable_blocks),
            inodes: self.store.totals().inodes + free_inodes,
            free_inodes,
        }
    }

    /// Takes blocks for the start of `request` and has `fill` write to them.
    pub(super) fn place(
        &self,
        request: Request,
        fill: impl Fn(&Run) -> array::Result<()>,
    ) -> Result<Run> {
        for trust_space in [true, false] {
            // The last stripes are left for the records of the files that the holes can take.
            let has_stripe = |hole_blocks: u64| {
                let unstarted_blocks =
                    self.volume.space().free_stripes * self.volume.stripe_blocks();
                trust_space && unstarted_blocks > hole_blocks / RECORDS_PER_BLOCK
            };
            let Some(run) = self.allocator.lock().take(request, has_stripe) else {
                break;
            };
            let Err(cause) = fill(&run) else {
                return Ok(run);
            };
            self.allocator.lock().put_back(run);
            if !matches!(cause, array::Error::NoSpace) {
                return Err(cause.into());
            }
        }
        Err(array::Error::NoSpace.into())
    }

    /// The volume forgets what was reserved and never written. If that space has since been taken,
    /// the files are none the worse until they are written to.
    pub(super) fn reserve_again(&self, mut owned: Runs, used: Vec<Run>) {
        used.into_iter().for_each(|run| owned.remove(run));
        let failures = owned
            .iter()
            .filter_map(|run| self.volume.reserve(run).err());
        if let Some(error) = failures.last() {
            tracing::warn!(%error, "some space that fallocate had reserved could not be set aside");
        }
    }

    /// Runs `operation`, and again if it lacked space that deleted files may hold. The caller
    /// holds no inode's lock.
    pub(super) fn with_room<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        match operation() {
            Err(error) if error.is_no_space() => {
                self.reclaim()?;
                operation()
            }
            outcome => outcome,
        }
    }

    fn reclaim(&self) -> Result<()> {
        self.reap();
        self.allocator.lock().trim();
        let discarding = !self.allocator.lock().empty_stripes().is_empty();
        if discarding || self.store.backlog().freeing_blocks > 0 || self.releasing.is_locked() {
            self.sync()?;
        }
        Ok(())
    }

    /// Admits an operation that adds about `bytes` to the namespace.
    pub(super) fn admit_growth(&self, bytes: u64) -> Result<()> {
        self.admit()?;
        self.with_room(|| {
            if self.charge(bytes) {
                return Ok(());
            }
            // The guess is used up. If all of it fitted in pages that were free, it starts afresh.
            self.store.commit()?;
            let stripes = self.namespace_stripes();
            self.overdraft
                .lock()
                .take_if(|overdraft| stripes <= overdraft.stripes);
            if self.charge(bytes) {
                Ok(())
            } else {
                Err(array::Error::NoSpace.into())
            }
        })
    }

    fn charge(&self, bytes: u64) -> bool {
        if self.volume.space().free_stripes > 0 {
            *self.overdraft.lock() = None;
            return true;
        }
        let fresh = || Overdraft {
            bytes_left: OVERDRAFT_BYTES,
            stripes: self.namespace_stripes(),
        };
        let mut overdraft = self.overdraft.lock();
        let left = &mut overdraft.get_or_insert_with(fresh).bytes_left;
        left.checked_sub(bytes).map(|rest| *left = rest).is_some()
    }

    fn namespace_stripes(&self) -> u64 {
        self.volume
            .used_before(data_start(self.volume.stripe_blocks()))
    }

    /// Notes that the namespace has room for about `bytes` more.
    pub(super) fn note_shrinkage(&self, bytes: u64) {
        if let Some(overdraft) = &mut *self.overdraft.lock() {
            overdraft.bytes_left += bytes;
        }
    }

    /// Says whether there were any. The caller holds `releasing`, or is alone.
    pub(super) fn discard_empty_stripes(&self) -> Result<bool> {
        let empty = self.allocator.lock().empty_stripes();
        for stripes in &empty {
            self.volume.discard(stripes.clone())?;
            self.allocator.lock().discarded(stripes.clone());
        }
        Ok(!empty.is_empty())
    }
}
