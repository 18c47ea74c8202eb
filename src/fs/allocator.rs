//! Chooses where new data goes.
//!
//! The array writes an unused stripe with no reads and no journal, so data is laid down in order,
//! one stripe after another, by a cursor that all files share. A large file that finds others
//! writing between its own writes gets a cursor to itself. Holes in used stripes are filled only
//! when they add up to much, or when the volume has no stripe to give.
//!
//! Each block above the namespace is in exactly one of `holes`, `empty` and `unused`, or else is
//! taken: owned by a file, about to be, or freed by a commit that is not yet durable.

use super::Ino;
use super::region::data_start;
use super::runs::{Run, Runs};
use crate::array::BlockAddr;

/// A file is large from this block on.
const LARGE_BLOCKS: u64 = 256;
const STREAMS_MAX: usize = 16;
/// A stream has ended when this many allocations have gone by without it.
const STREAM_IDLE_ALLOCATIONS: u64 = 256;
/// Holes are worth filling when they pass both this many stripes and a quarter of the space used.
const WASTE_STRIPES: u64 = 2 * STREAMS_MAX as u64;
/// How many holes are looked at in search of one that fits.
const HOLES_TRIED: usize = 64;

pub struct Allocator {
    stripe_blocks: u64,
    /// All addresses that data may have.
    area: Run,
    /// Free blocks in stripes that are in use.
    holes: Runs,
    /// Stripes that hold nothing and have yet to be discarded.
    empty: Runs,
    /// Stripes that cost the volume nothing.
    unused: Runs,
    shared: Cursor,
    streams: Vec<Cursor>,
    /// Where the search for a hole goes on.
    rover: BlockAddr,
    allocations: u64,
    allocations_at_tick: u64,
}

#[derive(Clone, Copy, Default)]
struct Cursor {
    next: BlockAddr,
    last_user: Ino,
    last_allocation: u64,
}

/// New data: whose it is, where in the file it starts, and how long it is.
#[derive(Clone, Copy)]
pub struct Request {
    pub ino: Ino,
    pub file_block: u64,
    pub blocks: u64,
}

impl Allocator {
    /// `used` is what the volume has stripes for, and `owned` what files have of it.
    pub fn new(stripe_blocks: u64, used: &[Run], owned: &Runs) -> Self {
        let limit = BlockAddr(BlockAddr::LIMIT.0 - BlockAddr::LIMIT.0 % stripe_blocks);
        let area = data_start(stripe_blocks)..limit;
        let mut allocator = Self {
            stripe_blocks,
            area: area.clone(),
            holes: Runs::default(),
            empty: Runs::default(),
            unused: Runs::from_iter([area.clone()]),
            shared: Cursor::default(),
            streams: Vec::new(),
            rover: area.start,
            allocations: 0,
            allocations_at_tick: 0,
        };
        let mut live: Runs = used.iter().cloned().collect();
        live.extend(owned.iter().map(|run| allocator.stripes_around(run)));
        let mut free: Runs = live.within(area).collect();
        free.iter().for_each(|run| allocator.unused.remove(run));
        owned.iter().for_each(|run| free.remove(run));
        free.iter().for_each(|run| allocator.give_back(run));
        let open_ended = |hole: &Run| hole.end.0.is_multiple_of(stripe_blocks);
        allocator.shared.next = allocator
            .holes
            .iter()
            .rfind(open_ended)
            .unwrap_or_default()
            .start;
        allocator
    }

    /// Free blocks that the volume counts as used.
    pub fn free_blocks(&self) -> u64 {
        self.holes.blocks() + self.empty.blocks()
    }

    /// All blocks of the stripes that have been started and not discarded.
    fn used_blocks(&self) -> u64 {
        (self.area.end - self.area.start) - self.unused.blocks()
    }

    /// Takes the start of what is asked for. Given the blocks in holes, `may_start_stripe` says
    /// whether the volume can spare a stripe.
    pub fn take(
        &mut self,
        request: Request,
        may_start_stripe: impl FnOnce(u64) -> bool,
    ) -> Option<Run> {
        self.allocations += 1;
        let stream = self.stream_of(request);
        let cursor = stream.map_or(self.shared, |index| self.streams[index]);
        let room = self
            .room_at(cursor.next)
            .or_else(|| self.room_of_ended_stream())
            .or_else(|| self.wasted_hole(request.blocks))
            .or_else(|| may_start_stripe(self.holes.blocks()).then(|| self.start_stripe())?)
            .or_else(|| self.hole(request.blocks).or_else(|| self.hole(1)))
            .or_else(|| self.holes.iter().next())?;
        let taken = room.start..room.end.min(room.start + request.blocks);
        self.holes.remove(taken.clone());
        let moved = Cursor {
            next: taken.end,
            last_user: request.ino,
            last_allocation: self.allocations,
        };
        match stream.and_then(|_| {
            self.streams
                .iter_mut()
                .find(|own| own.last_user == request.ino)
        }) {
            Some(own) => *own = moved,
            None => self.shared = moved,
        }
        Some(taken)
    }

    /// Takes whatever is free of `blocks`.
    pub fn take_free_parts(&mut self, blocks: Run) -> Vec<Run> {
        let parts = self.holes.within(blocks.clone()).collect();
        self.holes.remove(blocks);
        parts
    }

    /// Frees taken blocks. The stripe being filled stays in use even if that empties it: a program
    /// that makes, syncs and deletes one small file over and over would start a stripe each time.
    pub fn give_back(&mut self, run: Run) {
        self.holes.insert(run.clone());
        let open = self.stripes_around(self.shared.next..self.shared.next + 1);
        let near = self.stripes_around(run);
        self.collect_empty(near.start..near.end.min(open.start));
        self.collect_empty(near.start.max(open.end)..near.end);
    }

    /// Frees blocks that could not be written, with their stripe if the volume may not have it.
    pub fn put_back(&mut self, run: Run) {
        self.holes.insert(run.clone());
        self.collect_empty(self.stripes_around(run));
    }

    /// Lets go of the stripe being filled, if it holds nothing.
    pub fn trim(&mut self) {
        self.collect_empty(self.stripes_around(self.shared.next..self.shared.next + 1));
    }

    /// Trims if nothing was taken since the last call.
    pub fn tick(&mut self) {
        if std::mem::replace(&mut self.allocations_at_tick, self.allocations) == self.allocations {
            self.trim();
        }
    }

    /// The stripes to discard. They stay out of use until [`Self::discarded`].
    pub fn empty_stripes(&self) -> Vec<Run> {
        self.empty.iter().collect()
    }

    pub fn discarded(&mut self, stripes: Run) {
        self.empty.remove(stripes.clone());
        self.unused.insert(stripes);
    }

    fn stripes_around(&self, run: Run) -> Run {
        BlockAddr(run.start.0 - run.start.0 % self.stripe_blocks)
            ..BlockAddr(run.end.0.next_multiple_of(self.stripe_blocks))
    }

    fn collect_empty(&mut self, stripes: Run) {
        let size = self.stripe_blocks;
        let whole = |hole: Run| {
            BlockAddr(hole.start.0.next_multiple_of(size))
                ..BlockAddr(hole.end.0 - hole.end.0 % size)
        };
        let found: Vec<_> = self
            .holes
            .within(stripes)
            .map(whole)
            .filter(|run| !run.is_empty())
            .collect();
        for run in found {
            self.holes.remove(run.clone());
            self.empty.insert(run);
        }
    }

    /// The file's own cursor, if it has one or now needs one.
    fn stream_of(&mut self, request: Request) -> Option<usize> {
        if let Some(index) = self
            .streams
            .iter()
            .position(|own| own.last_user == request.ino)
        {
            self.streams[index].last_allocation = self.allocations;
            return Some(index);
        }
        if request.file_block < LARGE_BLOCKS || self.shared.last_user == request.ino {
            return None;
        }
        let index = self.ended_stream().or_else(|| {
            (self.streams.len() < STREAMS_MAX).then(|| self.streams.push(Cursor::default()))?;
            Some(self.streams.len() - 1)
        })?;
        self.streams[index].last_user = request.ino;
        self.streams[index].last_allocation = self.allocations;
        Some(index)
    }

    fn ended_stream(&self) -> Option<usize> {
        let ended = |own: &Cursor| self.allocations - own.last_allocation > STREAM_IDLE_ALLOCATIONS;
        self.streams.iter().position(ended)
    }

    fn room_at(&self, next: BlockAddr) -> Option<Run> {
        self.holes.containing(next).map(|hole| next..hole.end)
    }

    fn room_of_ended_stream(&mut self) -> Option<Run> {
        let ended = self.streams.swap_remove(self.ended_stream()?);
        self.room_at(ended.next)
    }

    fn wasted_hole(&mut self, blocks: u64) -> Option<Run> {
        let tolerated = (WASTE_STRIPES * self.stripe_blocks).max(self.used_blocks() / 4);
        (self.holes.blocks() > tolerated).then(|| self.hole(blocks))?
    }

    /// One of the next few holes that holds `blocks`, or as much of them as a large file needs.
    fn hole(&mut self, blocks: u64) -> Option<Run> {
        let enough = blocks.min(LARGE_BLOCKS).min(self.stripe_blocks / 4);
        let ahead = self.holes.onwards(self.rover).chain(self.holes.iter());
        for hole in ahead.take(HOLES_TRIED) {
            self.rover = hole.end;
            if hole.end - hole.start >= enough {
                return Some(hole);
            }
        }
        None
    }

    fn start_stripe(&mut self) -> Option<Run> {
        let start = self.unused.iter().next()?.start;
        let stripe = start..start + self.stripe_blocks;
        self.unused.remove(stripe.clone());
        self.holes.insert(stripe.clone());
        Some(stripe)
    }

    /// The free blocks that the volume should count as used, and the stripes that it should not.
    #[cfg(test)]
    pub fn free_and_unused(&self) -> (Runs, Runs) {
        (
            self.holes.iter().chain(self.empty.iter()).collect(),
            self.unused.clone(),
        )
    }
}
