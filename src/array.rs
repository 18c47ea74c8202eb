//! A crash-safe sparse block device over n disks.
//!
//! Writes gather in a cache. A *commit* takes all of them at once: stripes that were not live are
//! written straight to their place, and changes to live ones go to the journals. A later
//! *checkpoint* writes the journalled blocks in place and records the fact in the labels.
//!
//! Locks are taken in this order: a task's turn, `watch`, `ledger`, `allocating`, one stripe's
//! lock, read-ahead columns, `cache`. Only `cache` and `roster` are needed to report, and they are
//! never held across a call to a disk.

mod accept;
mod audit;
mod cache;
mod checkpoint;
mod commit;
mod create;
mod error;
mod geometry;
mod join;
pub mod marks;
mod open;
mod options;
mod pin;
mod read;
mod readahead;
mod rebuild;
mod recovery;
mod replace;
mod report;
mod roster;
mod scrub;
mod service;
mod space;
mod status;
mod straight;
mod stripe_map;
mod survey;
mod task;
mod update;
mod volume;
mod watch;
mod work;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex, RwLock};

pub use crate::disk::BLOCK_BYTES;
use crate::disk::label::Upkeep;
use crate::disk::{Disk, Host, Stripe};
pub use error::{Error, Result};
pub use options::{Access, Format, Layout, Options};
pub use report::{
    DiskReport, DiskState, Event, Health, Progress, RebuildReport, Report, ScrubReport, Task,
    Writes,
};
pub use volume::{BlockAddr, Class, Space, Volume};

const STRIPE_LOCKS: usize = 509;

pub struct Array {
    host: Arc<dyn Host>,
    options: Options,
    geometry: geometry::Geometry,
    limits: cache::Limits,
    pool_id: u128,
    /// Why a pool that was opened for writing is read-only.
    read_only_reason: Option<&'static str>,
    /// Changed only under `ledger`.
    roster: RwLock<Arc<roster::Roster>>,
    cache: Mutex<cache::Cache>,
    /// Signalled when a straight write ends.
    written: Condvar,
    /// Held for the whole of a commit, a checkpoint or a change of members.
    ledger: Mutex<commit::Ledger>,
    /// Held while host space is taken or given back.
    allocating: Mutex<space::Window>,
    /// Shared to read or mend a stripe on the disks; exclusive to publish a commit's changes to it.
    stripe_locks: Vec<RwLock<()>>,
    read_ahead: readahead::ReadAhead,
    watch: Mutex<watch::Watch>,
    /// Where each slot's disk is, or why it is not there.
    sites: Mutex<Vec<survey::Site>>,
    /// By slot: the last disk that was recorded as out. Calls to it may still be running.
    retired: Mutex<Vec<Option<Arc<Disk>>>>,
    upkeep: Mutex<Upkeep>,
    writes: Mutex<Writes>,
    /// Counts users' reads and writes, so that background work can tell when to yield.
    activity: AtomicU64,
    tasks: task::Tasks,
    service: service::Service,
}

impl Array {
    fn roster(&self) -> Arc<roster::Roster> {
        self.roster.read().clone()
    }

    fn stripe_lock(&self, stripe: Stripe) -> &RwLock<()> {
        &self.stripe_locks[(stripe.0 % STRIPE_LOCKS as u64) as usize]
    }
}

impl Volume for Array {
    fn stripe_blocks(&self) -> u64 {
        self.geometry.data_blocks().into()
    }

    fn read(&self, at: BlockAddr, out: &mut [u8]) -> Result<()> {
        self.read_blocks(at, out)
    }

    fn prefetch(&self, blocks: Range<BlockAddr>) {
        self.queue_read_ahead(blocks);
    }

    fn write(&self, at: BlockAddr, data: &[u8], class: Class) -> Result<()> {
        self.accept_write(at, data, class)
    }

    fn reserve(&self, blocks: Range<BlockAddr>) -> Result<()> {
        self.pin(blocks)
    }

    fn discard(&self, blocks: Range<BlockAddr>) -> Result<()> {
        self.accept_discard(blocks)
    }

    fn flush(&self) -> Result<()> {
        self.commit()
    }

    fn space(&self) -> Space {
        self.space_left()
    }

    fn used(&self) -> Vec<Range<BlockAddr>> {
        let used = self.cache.lock().used_before(Stripe(u64::MAX));
        let runs = crate::disk::journal::runs(used, u64::MAX);
        let start = |stripe| self.geometry.address(Stripe(stripe), 0);
        runs.into_iter()
            .map(|run| start(run.start)..start(run.end))
            .collect()
    }

    fn used_before(&self, end: BlockAddr) -> u64 {
        let end = Stripe(end.0 / self.stripe_blocks());
        self.cache.lock().used_before(end).len() as u64
    }

    fn damaged(&self) -> Vec<Range<BlockAddr>> {
        let cache = self.cache.lock();
        cache
            .damaged
            .iter()
            .map(|run| BlockAddr(run.start)..BlockAddr(run.end))
            .collect()
    }

    fn is_read_only(&self) -> bool {
        self.options.access == Access::ReadOnly
    }
}
