//! Whole columns read before they are asked for.
//!
//! It serves two ends: sequential readers keep every disk busy without help from the kernel, and a
//! lost column is decoded once, from blocks that the reader is about to want anyway. Columns hold
//! committed contents. They are loaded under the stripe's lock, and a commit drops them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::work::Work;
use super::{Array, BlockAddr};
use crate::disk::{Block, Stripe};

/// Shorter runs do not earn a whole column.
const MIN_BLOCKS: u32 = 32;
/// A column that nobody has asked for in this long gives way.
const LIFETIME: Duration = Duration::from_secs(2);

type Key = (Stripe, usize);
/// Empty until it is loaded, by whoever locks it first. A block is `None` if it is damaged.
type Column = Arc<Mutex<Vec<Option<Block>>>>;

struct Entry {
    column: Column,
    wanted_at: Instant,
    is_consumed: bool,
}

#[derive(Default)]
struct Columns {
    entries: BTreeMap<Key, Entry>,
    queue: VecDeque<Key>,
}

#[derive(Default)]
pub struct ReadAhead(Mutex<Columns>);

impl Columns {
    /// Adds an entry if there is room, or room can be made without robbing another reader.
    fn admit(&mut self, key: Key, capacity: usize, now: Instant) -> bool {
        if self.entries.len() >= capacity {
            let is_spent = |entry: &Entry| entry.is_consumed || now - entry.wanted_at > LIFETIME;
            let spent = self
                .entries
                .iter()
                .filter(|(other, entry)| other.0 != key.0 && is_spent(entry));
            let Some((&oldest, _)) = spent.min_by_key(|(_, entry)| entry.wanted_at) else {
                return false;
            };
            self.entries.remove(&oldest);
        }
        self.entries.insert(
            key,
            Entry {
                column: Column::default(),
                wanted_at: now,
                is_consumed: false,
            },
        );
        true
    }
}

impl ReadAhead {
    pub fn forget(&self, stripe: Stripe) {
        let mut columns = self.0.lock();
        while let Some((&key, _)) = columns
            .entries
            .range((stripe, 0)..=(stripe, usize::MAX))
            .next()
        {
            columns.entries.remove(&key);
        }
    }

    pub fn expire(&self, now: Instant) {
        self.0
            .lock()
            .entries
            .retain(|_, entry| now - entry.wanted_at <= LIFETIME);
    }
}

impl Array {
    fn read_ahead_capacity(&self) -> usize {
        self.limits.read_ahead / self.geometry.column_blocks() as usize
    }

    /// Each column that a run of positions touches, with its part of the run.
    fn by_column(&self, positions: Range<u32>) -> impl Iterator<Item = (usize, Range<u32>)> {
        let columns =
            self.geometry.column_of(positions.start)..=self.geometry.column_of(positions.end - 1);
        columns.map(move |column| {
            let whole = self.geometry.positions_of(column);
            (
                column,
                whole.start.max(positions.start)..whole.end.min(positions.end),
            )
        })
    }

    pub(super) fn queue_read_ahead(&self, blocks: Range<BlockAddr>) {
        if !self.service.is_running() {
            return;
        }
        let (capacity, now) = (self.read_ahead_capacity(), self.host.now());
        let mut columns = self.read_ahead.0.lock();
        for (stripe, positions) in self.geometry.split(blocks) {
            for (column, part) in self.by_column(positions) {
                let key = (stripe, column);
                let is_long = part.len() as u32 >= MIN_BLOCKS.min(self.geometry.column_blocks());
                if !is_long || columns.entries.contains_key(&key) {
                    continue;
                }
                if columns.queue.len() >= capacity || !columns.admit(key, capacity, now) {
                    return;
                }
                columns.queue.push_back(key);
                self.service.has_transfers.ring();
            }
        }
    }

    /// Loads a column that is waiting, and says whether there was one.
    pub(super) fn read_one_ahead(&self) -> bool {
        let Some((stripe, column)) = self.read_ahead.0.lock().queue.pop_front() else {
            return false;
        };
        let _reading = self.stripe_lock(stripe).read();
        let (roster, life) = (self.roster(), self.cache.lock().map.get(stripe));
        if let Some(life) = life.filter(|_| self.check_readable(&roster).is_ok()) {
            let mut work = Work::new(&self.geometry, &roster, stripe, life);
            self.load_column(&mut work, column, false);
            self.mend(&work);
        }
        true
    }

    /// The column, loaded, if it has an entry. A lost one brings in all of its stripe's data, and
    /// gets an entry if the reader `insists`.
    fn load_column(&self, work: &mut Work, column: usize, insists: bool) -> Option<Column> {
        let (geometry, stripe, now) = (&self.geometry, work.stripe, self.host.now());
        let mut columns = self.read_ahead.0.lock();
        let is_lost = work.is_lost(column);
        if !(columns.entries.contains_key(&(stripe, column)) || is_lost && insists) {
            return None;
        }
        let mut group = Vec::new();
        for member in if is_lost {
            0..geometry.data()
        } else {
            column..column + 1
        } {
            if !columns.entries.contains_key(&(stripe, member)) {
                columns.admit((stripe, member), self.read_ahead_capacity(), now);
            }
            group.extend(
                columns
                    .entries
                    .get(&(stripe, member))
                    .map(|it| (member, it.column.clone())),
            );
        }
        drop(columns);
        let own = group
            .iter()
            .find(|(member, _)| *member == column)?
            .1
            .clone();
        if !own.lock().is_empty() {
            return Some(own);
        }
        let mut locked: Vec<_> = group
            .iter()
            .map(|(member, it)| (geometry.positions_of(*member), it.lock()))
            .collect();
        if locked.iter().any(|(_, blocks)| blocks.is_empty()) {
            for (positions, blocks) in &locked {
                let loaded = positions.clone().zip(blocks.iter());
                work.good.extend(
                    loaded.filter_map(|(position, block)| Some((position, block.clone()?))),
                );
            }
            locked.retain(|(_, blocks)| blocks.is_empty());
            work.fetch(locked.iter().flat_map(|(positions, _)| positions.clone()));
            for (positions, blocks) in &mut locked {
                **blocks = positions
                    .map(|position| work.good.get(&position).cloned())
                    .collect();
            }
        }
        Some(own)
    }

    /// Fills the gaps in `blocks`, which are for `positions`, from the columns that are at hand.
    pub(super) fn take_read_ahead(
        &self,
        work: &mut Work,
        positions: Range<u32>,
        blocks: &mut [Option<Block>],
    ) {
        for (column, part) in self.by_column(positions.clone()) {
            let Some(loaded) = self.load_column(work, column, part.len() as u32 >= MIN_BLOCKS)
            else {
                continue;
            };
            let whole = self.geometry.positions_of(column);
            let loaded = loaded.lock();
            for position in part.clone() {
                let block = &mut blocks[(position - positions.start) as usize];
                if block.is_none() {
                    block.clone_from(&loaded[(position - whole.start) as usize]);
                }
            }
            drop(loaded);
            if let Some(entry) = self
                .read_ahead
                .0
                .lock()
                .entries
                .get_mut(&(work.stripe, column))
            {
                entry.wanted_at = self.host.now();
                entry.is_consumed |= part.end == whole.end;
            }
        }
    }
}
