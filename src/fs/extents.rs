//! Where a file's blocks lie on the volume.
//!
//! A block with no extent is a hole. One whose extent is not `written` is reserved; both read as
//! zeros. No written block lies wholly past the end of the file.

use std::ops::Range;

use super::batch::Batch;
use super::record::{FILE_BLOCKS, Key};
use super::runs::Run;
use super::store::Store;
use super::{Ino, Inode, Result};
use crate::array::BlockAddr;

/// Extents that one step of a long operation deals with.
pub const STEP_EXTENTS: usize = 1024;

/// The file's blocks `start..end`, which lie in order from `at`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Extent {
    pub start: u64,
    pub end: u64,
    pub at: BlockAddr,
    pub written: bool,
}

impl Extent {
    pub fn blocks(&self) -> u64 {
        self.end - self.start
    }

    pub fn run(&self) -> Run {
        self.at..self.at + self.blocks()
    }

    /// The part that lies inside `blocks`, if any.
    pub fn clip(&self, blocks: Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(blocks.start), self.end.min(blocks.end));
        (start < end).then(|| Self {
            start,
            end,
            at: self.at + (start - self.start),
            ..*self
        })
    }

    fn runs_into(&self, next: &Self) -> bool {
        self.end == next.start && self.run().end == next.at && self.written == next.written
    }
}

impl Store {
    /// Visits, whole, the extents that overlap `blocks`, until `visit` answers false.
    pub fn walk_extents(
        &self,
        inode: &Inode,
        blocks: Range<u64>,
        mut visit: impl FnMut(Extent) -> bool,
    ) -> Result<()> {
        if inode.blocks == 0 || blocks.is_empty() {
            return Ok(());
        }
        self.walk(
            Key::Extent(inode.ino, blocks.start + 1).onwards(),
            |key, value| {
                let extent = Extent::decode(key, value)?;
                Ok(extent.start < blocks.end && visit(extent) && extent.end < blocks.end)
            },
        )
    }

    /// The written parts of `blocks`.
    pub fn written(&self, inode: &Inode, blocks: Range<u64>) -> Result<Vec<Extent>> {
        let mut parts = Vec::new();
        self.walk_extents(inode, blocks.clone(), |extent| {
            parts.extend(extent.clip(blocks.clone()).filter(|part| part.written));
            true
        })?;
        Ok(parts)
    }
}

/// What a file has at the start of some range of blocks.
pub enum Piece {
    Mapped(Extent),
    Hole { blocks: u64 },
}

/// Part of a file's map, in memory. Editing it cannot fail, so no allocated block is ever dropped.
pub struct Window {
    ino: Ino,
    /// The blocks that may be edited.
    pub blocks: Range<u64>,
    loaded: Vec<Extent>,
    extents: Vec<Extent>,
    gained: Vec<Run>,
    freed: Vec<Run>,
}

impl Window {
    /// Covers `blocks`, or as much of their start as `limit` extents do. `limit` is at least 2.
    pub fn load(
        store: &Store,
        inode: &Inode,
        mut blocks: Range<u64>,
        limit: usize,
    ) -> Result<Self> {
        let with_neighbours = blocks.start.saturating_sub(1)..FILE_BLOCKS.min(blocks.end + 1);
        let mut loaded = Vec::new();
        store.walk_extents(inode, with_neighbours, |extent| {
            loaded.push(extent);
            if loaded.len() >= limit {
                blocks.end = blocks.end.min(extent.end);
            }
            loaded.len() < limit
        })?;
        let (gained, freed) = (Vec::new(), Vec::new());
        Ok(Self {
            ino: inode.ino,
            blocks,
            extents: loaded.clone(),
            loaded,
            gained,
            freed,
        })
    }

    pub fn piece(&self, blocks: Range<u64>) -> Piece {
        let next = self.extents.get(
            self.extents
                .partition_point(|extent| extent.end <= blocks.start),
        );
        match next.and_then(|extent| extent.clip(blocks.clone())) {
            Some(part) if part.start == blocks.start => Piece::Mapped(part),
            Some(part) => Piece::Hole {
                blocks: part.start - blocks.start,
            },
            None => Piece::Hole {
                blocks: blocks.end - blocks.start,
            },
        }
    }

    /// Fills a hole from block `start` with newly allocated blocks.
    pub fn map(&mut self, start: u64, run: Run, written: bool) {
        self.put(Extent {
            start,
            end: start + (run.end - run.start),
            at: run.start,
            written,
        });
        self.gained.push(run);
    }

    pub fn unmap(&mut self, blocks: Range<u64>) {
        let gone = self.cut(blocks);
        self.freed.extend(gone.iter().map(Extent::run));
    }

    pub fn set_written(&mut self, blocks: Range<u64>, written: bool) {
        for part in self.cut(blocks) {
            self.put(Extent { written, ..part });
        }
    }

    /// Takes out what lies inside `blocks`, and returns it.
    fn cut(&mut self, blocks: Range<u64>) -> Vec<Extent> {
        if blocks.is_empty() {
            return Vec::new();
        }
        let first = self
            .extents
            .partition_point(|extent| extent.end <= blocks.start);
        let last = self
            .extents
            .partition_point(|extent| extent.start < blocks.end);
        let touched = &self.extents[first..last];
        let inside = touched
            .iter()
            .filter_map(|extent| extent.clip(blocks.clone()))
            .collect();
        let before = touched
            .first()
            .and_then(|extent| extent.clip(0..blocks.start));
        let after = touched
            .last()
            .and_then(|extent| extent.clip(blocks.end..u64::MAX));
        self.extents
            .splice(first..last, before.into_iter().chain(after));
        inside
    }

    fn put(&mut self, mut extent: Extent) {
        let index = self
            .extents
            .partition_point(|other| other.end <= extent.start);
        if self
            .extents
            .get(index)
            .is_some_and(|next| extent.runs_into(next))
        {
            extent.end = self.extents.remove(index).end;
        }
        match self.extents[..index].last_mut() {
            Some(previous) if previous.runs_into(&extent) => previous.end = extent.end,
            _ => self.extents.insert(index, extent),
        }
    }

    /// The edits as a batch, to which the caller adds `inode`.
    pub fn into_batch(self, inode: &mut Inode) -> Batch {
        let total = |extents: &[Extent]| extents.iter().map(Extent::blocks).sum::<u64>();
        inode.blocks = (inode.blocks + total(&self.extents)).saturating_sub(total(&self.loaded));
        let lacks = |extents: &[Extent], wanted: &Extent| {
            let found = extents.binary_search_by_key(&wanted.end, |extent| extent.end);
            !found.is_ok_and(|index| extents[index] == *wanted)
        };
        let mut batch = Batch {
            gained: self.gained,
            freed: self.freed,
            ..Batch::default()
        };
        for old in self.loaded.iter().filter(|old| lacks(&self.extents, old)) {
            batch.remove(Key::Extent(self.ino, old.end));
        }
        for new in self.extents.iter().filter(|new| lacks(&self.loaded, new)) {
            batch.add(Key::Extent(self.ino, new.end), new.encode());
        }
        batch
    }
}
