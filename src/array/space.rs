//! Host space: set aside when a write is accepted, measured for `df`, and given back when freed.
//!
//! Data stops short of filling a host, which leaves room for metadata and the journal. In case
//! someone else fills it, each disk also holds a reserve file that metadata can draw on.

use std::collections::BTreeMap;
use std::ops::Range;

use super::cache::{Batch, Cache};
use super::commit::Ledger;
use super::marks::mark;
use super::{Array, BLOCK_BYTES, Class, Error, Result, Space};
use crate::disk::journal::runs;
use crate::disk::{Disk, HostSpace, Listing, Stripe, is_full};

/// A sequential writer's space is set aside in ever longer runs, up to this much on each disk.
const MAX_WINDOW_BYTES: u64 = 16 << 20;
const MAX_HEADROOM_BYTES: u64 = 64 << 20;
const MIN_JOURNAL_BYTES: u64 = 128 << 10;
const MAX_IDLE_JOURNAL_BYTES: u64 = 4 << 20;

/// The run of stripes that was set aside last.
#[derive(Default)]
pub struct Window {
    last: Range<u64>,
    has_reserve_files: bool,
}

/// How much is set aside along with a stripe.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Reach {
    /// The stripe alone, even out of the room that data must leave.
    Regardless,
    Stripe,
    /// After a run that ended here, one twice as long, up to [`MAX_WINDOW_BYTES`].
    Window,
    /// The same, up to the end of the segment.
    Segment,
}

impl Array {
    /// What one stripe takes on each disk, checksums included.
    fn stripe_cost(&self) -> u64 {
        let bytes = self.geometry.segments.column_bytes();
        bytes + bytes.div_ceil(1024)
    }

    pub(super) fn measure_space(&self) {
        let _allocating = self.allocating.lock();
        self.measure();
    }

    /// What a reserve file holds: one stripe of metadata, and room for the map to grow.
    fn reserve_bytes(&self) -> u64 {
        self.stripe_cost() + (64 << 10)
    }

    /// The space of each host filesystem, and how many disks share it.
    pub(super) fn hosts(&self) -> impl Iterator<Item = (HostSpace, u64)> + use<> {
        let roster = self.roster();
        let pending: Vec<_> = roster.up().into_iter().map(Disk::host_space).collect();
        let mut hosts = BTreeMap::new();
        for space in pending.into_iter().filter_map(|it| it.wait_unblamed().ok()) {
            hosts.entry(space.device).or_insert((space, 0)).1 += 1;
        }
        hosts.into_values()
    }

    fn measure(&self) {
        let cost = self.stripe_cost();
        let stripes = self.hosts().map(|(space, disks)| {
            let headroom = (space.total_bytes / disks / 32)
                .min(MAX_HEADROOM_BYTES)
                .max(4 * cost);
            (space.available_bytes / disks).saturating_sub(headroom) / cost
        });
        self.cache.lock().host_stripes = stripes.min().unwrap_or(0);
    }

    /// How many more stripes data may have set aside.
    fn unreserved_stripes(&self, cache: &Cache) -> u64 {
        let promised = cache.reserved.len() as u64 + cache.unborn_count();
        let on_hosts =
            cache
                .host_stripes
                .saturating_sub(if cache.is_unbacked { promised } else { 0 });
        let within_limit = self.options.disk_limit_bytes.map_or(u64::MAX, |limit| {
            let stripes = (limit - self.max_journal_bytes().min(limit)) / self.stripe_cost();
            // One for the reserve file, and two for metadata.
            stripes.saturating_sub(cache.map.len() + promised + 3)
        });
        on_hosts.min(within_limit)
    }

    pub(super) fn space_left(&self) -> Space {
        let cache = self.cache.lock();
        let free_stripes = self.unreserved_stripes(&cache) + cache.reserved.len() as u64;
        Space {
            used_stripes: cache.used_count(),
            free_stripes,
        }
    }

    /// Sets host space aside for a stripe, doing all that can be done to find some.
    pub(super) fn find_space(&self, stripe: Stripe, class: Class) -> Result<()> {
        let (at_first, at_last) = match class {
            Class::Data => (Reach::Window, Reach::Stripe),
            Class::Metadata => (Reach::Regardless, Reach::Regardless),
        };
        if self.try_reserve(stripe, at_first) {
            return Ok(());
        }
        mark("a write found no space at first");
        self.commit()?;
        self.tidy(&mut self.ledger.lock())?;
        if self.try_reserve(stripe, at_last) {
            return Ok(());
        }
        if class == Class::Metadata {
            self.give_up_reserve();
            if self.try_reserve(stripe, at_last) {
                return Ok(());
            }
        }
        Err(Error::NoSpace)
    }

    pub(super) fn try_reserve(&self, stripe: Stripe, reach: Reach) -> bool {
        let mut window = self.allocating.lock();
        self.measure();
        let segments = self.geometry.segments;
        let cache = self.cache.lock();
        let longest = match reach {
            _ if window.last.end != stripe.0 => 1,
            Reach::Regardless | Reach::Stripe => 1,
            Reach::Window => (MAX_WINDOW_BYTES / segments.column_bytes()).max(1),
            Reach::Segment => segments.segment_stripes,
        };
        let mut length = (2 * (window.last.end - window.last.start)).clamp(1, longest);
        if reach != Reach::Regardless {
            length = length.min(self.unreserved_stripes(&cache));
        }
        if cache.holds_host_space(stripe) || length == 0 {
            return cache.holds_host_space(stripe);
        }
        let run = cache
            .unheld_start_of(stripe.0..(stripe.0 + length).min(segments.segment_of(stripe.0).end));
        drop(cache);
        let roster = self.roster();
        let Some(is_backed) = self.allocate_on(&roster.up(), &run) else {
            self.release_on(&roster.up(), run.map(Stripe));
            return false;
        };
        let mut cache = self.cache.lock();
        cache.is_unbacked = !is_backed;
        if is_backed {
            cache.host_stripes = cache.host_stripes.saturating_sub(run.end - run.start);
        }
        cache.reserved.extend(run.clone().map(Stripe));
        if reach != Reach::Regardless {
            window.last = run;
        }
        true
    }

    /// Allocates a run within one segment. Says whether every host can set space aside, unless one
    /// is too full.
    pub(super) fn allocate_on(&self, disks: &[&Disk], run: &Range<u64>) -> Option<bool> {
        let pending: Vec<_> = disks.iter().map(|disk| disk.allocate(run)).collect();
        let results: Vec<_> = pending.into_iter().map(|it| it.wait()).collect();
        let has_room = !results.iter().any(|it| it.as_ref().is_err_and(is_full));
        has_room.then(|| !results.iter().any(|it| matches!(it, Ok(false))))
    }

    /// Gives back the host space of those of these stripes, in order, that nothing uses.
    pub(super) fn release(&self, stripes: impl Iterator<Item = Stripe>) {
        let _allocating = self.allocating.lock();
        self.release_on(&self.roster().up(), stripes);
        self.measure();
    }

    /// The caller holds `allocating`.
    pub(super) fn release_on(&self, disks: &[&Disk], stripes: impl Iterator<Item = Stripe>) {
        let segments = self.geometry.segments;
        let cache = self.cache.lock();
        let unused: Vec<Stripe> = stripes
            .filter(|&stripe| !cache.holds_host_space(stripe))
            .collect();
        let mut holes = Vec::new();
        for group in unused.chunk_by(|a, b| segments.segment_of(a.0) == segments.segment_of(b.0)) {
            let segment = segments.segment_of(group[0].0);
            if segment
                .clone()
                .any(|stripe| cache.holds_host_space(Stripe(stripe)))
            {
                holes.extend(runs(group.iter().copied(), u64::MAX));
            } else {
                holes.push(segment);
            }
        }
        drop(cache);
        for hole in holes {
            let pending: Vec<_> = disks.iter().map(|disk| disk.release(&hole)).collect();
            pending.into_iter().for_each(|it| drop(it.wait()));
        }
    }

    /// Gives back all that a disk holds for unused stripes: a crash or an absence leaves some.
    pub(super) fn trim(&self, disk: &Disk, listing: &Listing) {
        let _allocating = self.allocating.lock();
        let segments = self.geometry.segments;
        for first in segments.listed(listing) {
            self.release_on(&[disk], segments.segment_of(first).map(Stripe));
        }
    }

    fn min_journal_bytes(&self) -> u64 {
        Batch::default()
            .journal_bytes(2, &self.geometry)
            .next_power_of_two()
            .max(MIN_JOURNAL_BYTES)
    }

    /// What a journal keeps while idle. Space that has been written before syncs faster and with
    /// fewer writes than fresh space, which is worth a few percent of a disk that holds enough.
    fn idle_journal_bytes(&self, cache: &Cache) -> u64 {
        let is_worth_it = cache.host_stripes > 0
            && cache.map.len() * self.stripe_cost() >= 16 * MAX_IDLE_JOURNAL_BYTES;
        let bytes = if is_worth_it {
            MAX_IDLE_JOURNAL_BYTES
        } else {
            0
        };
        bytes.clamp(self.min_journal_bytes(), self.max_journal_bytes())
    }

    fn max_journal_bytes(&self) -> u64 {
        let for_cache = (self.limits.staged * BLOCK_BYTES) as u64;
        let for_disk = self
            .options
            .disk_limit_bytes
            .map_or(u64::MAX, |limit| limit / 16);
        for_cache.min(for_disk).max(self.min_journal_bytes())
    }

    /// Says whether every journal now has room for this many bytes.
    pub(super) fn grow_journals(&self, bytes: u64) -> bool {
        if bytes > self.max_journal_bytes() {
            return false;
        }
        let roster = self.roster();
        let mut small = roster.up();
        small.retain(|disk| disk.journal_capacity() < bytes);
        let Some(smallest) = small.iter().map(|disk| disk.journal_capacity()).min() else {
            return true;
        };
        let size = bytes
            .next_power_of_two()
            .clamp(self.min_journal_bytes(), self.max_journal_bytes());
        // A longer journal is only faster, so it must not take what a reserve file has given up.
        let needed = size - smallest + self.reserve_bytes();
        if self
            .hosts()
            .any(|(space, disks)| space.available_bytes / disks < needed)
        {
            return false;
        }
        let waits: Vec<_> = small.iter().map(|disk| disk.grow_journal(size)).collect();
        waits
            .into_iter()
            .filter_map(|wait| wait().err())
            .filter(is_full)
            .count()
            == 0
    }

    /// Lets the open batch grow, if the journals can.
    pub(super) fn grow_journal_room(&self) -> bool {
        let _allocating = self.allocating.lock();
        let room = (2 * self.cache.lock().journal_room).max(self.min_journal_bytes());
        let has_grown = self.grow_journals(room);
        if has_grown {
            self.cache.lock().journal_room = room;
        }
        has_grown
    }

    /// Gives a disk that has just been seated its journal, its reserve and the space that is pinned.
    pub(super) fn furnish(&self, disks: &[&Disk]) {
        let mut window = self.allocating.lock();
        let size = self.cache.lock().journal_room.max(self.min_journal_bytes());
        let waits: Vec<_> = disks.iter().map(|disk| disk.grow_journal(size)).collect();
        waits.into_iter().for_each(|wait| drop(wait()));
        self.cache.lock().journal_room = size;
        window.has_reserve_files = false;
        self.allocate_pinned(disks);
    }

    fn set_reserve_files(&self, window: &mut Window, bytes: u64) {
        let roster = self.roster();
        let pending: Vec<_> = roster
            .up()
            .iter()
            .map(|disk| disk.hold_reserve(bytes))
            .collect();
        let failures = pending.into_iter().filter_map(|it| it.wait().err()).count();
        window.has_reserve_files = bytes > 0 && failures == 0;
    }

    /// A disk that is being rebuilt may have no reserve to give. If it is still full it is failed,
    /// or it would hold up every commit of a pool that can do without it.
    pub(super) fn give_up_reserve(&self) {
        mark("the reserve was given up");
        self.set_reserve_files(&mut self.allocating.lock(), 0);
        let roster = self.roster();
        let rebuilding = roster.seats.iter().filter(|seat| !seat.is_active());
        let is_full = |disk: &Disk| {
            let space = disk.host_space().wait_unblamed();
            space.is_ok_and(|space| space.available_bytes < self.reserve_bytes())
        };
        for disk in rebuilding
            .filter_map(|seat| seat.up())
            .filter(|it| is_full(it))
        {
            self.make_room_on(&[disk]);
            if is_full(disk) {
                disk.fail_as_full();
            }
        }
    }

    /// Whether `tidy` has anything to do.
    pub(super) fn is_untidy(&self) -> bool {
        let has_reserve_files = self.allocating.lock().has_reserve_files;
        let idle_bytes = self.idle_journal_bytes(&self.cache.lock());
        let is_grown = self
            .roster()
            .up()
            .iter()
            .any(|disk| disk.journal_capacity() > idle_bytes);
        let cache = self.cache.lock();
        is_grown || !cache.reserved.is_empty() || (!has_reserve_files && cache.host_stripes > 0)
    }

    /// Gives back the space that was only held in readiness, and makes the reserve whole.
    pub(super) fn tidy(&self, ledger: &mut Ledger) -> Result<()> {
        if ledger.needs_checkpoint || ledger.commits_since_checkpoint > 0 {
            self.write_checkpoint(ledger)?;
        }
        let roster = self.roster();
        self.check_writable(&roster)?;
        let mut window = self.allocating.lock();
        let mut cache = self.cache.lock();
        let reserved = std::mem::take(&mut cache.reserved);
        let size = self.idle_journal_bytes(&cache);
        let shrinks = cache.sealed.is_none() && cache.open.journal_bytes(0, &self.geometry) <= size;
        if shrinks {
            cache.journal_room = cache.journal_room.min(size);
        }
        drop(cache);
        self.release_on(&roster.up(), reserved.into_iter());
        if shrinks {
            let pending: Vec<_> = roster
                .up()
                .iter()
                .map(|disk| disk.shrink_journal(size))
                .collect();
            pending.into_iter().for_each(|it| drop(it.wait()));
        }
        self.measure();
        if !window.has_reserve_files && self.cache.lock().host_stripes > 0 {
            self.set_reserve_files(&mut window, self.reserve_bytes());
            self.measure();
        }
        Ok(())
    }
}
