//! Changing which blocks a file has without writing data: truncation and `fallocate`.
//!
//! Work on very many extents goes in steps, each of which leaves a sound file.

use std::ops::Range;

use rustix::io::Errno;

use super::allocator::Request;
use super::batch::Batch;
use super::error::require;
use super::extents::{Piece, STEP_EXTENTS, Window};
use super::inode::SIZE_MAX;
use super::read::{blocks_around, split_at_blocks};
use super::record::FILE_BLOCKS;

use super::{BLOCK, Fs, Ino, Inode, Result};
use crate::array;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Fallocate {
    /// Gives the holes blocks, so that writing there cannot run out of space.
    Reserve,
    /// Zeroes the range and frees its whole blocks.
    PunchHole,
    /// Zeroes the range and reserves it.
    ZeroRange,
    /// Zeroes the range. The blocks that it has stay reserved, and its holes stay holes.
    Clear,
}

impl Fs {
    /// The file grows to the end of `bytes`, unless `keep_size`.
    pub fn fallocate(
        &self,
        ino: Ino,
        bytes: Range<u64>,
        what: Fallocate,
        keep_size: bool,
    ) -> Result<()> {
        require(!bytes.is_empty(), Errno::INVAL)?;
        require(bytes.end <= SIZE_MAX, Errno::FBIG)?;
        self.admit()?;
        self.with_room(|| {
            let _lock = self.locks.exclusive(ino);
            let mut inode = self.store.inode(ino)?;
            inode.require_file()?;
            if matches!(what, Fallocate::Reserve | Fallocate::ZeroRange) {
                self.reserve(&mut inode, blocks_around(&bytes))?;
            }
            if what != Fallocate::Reserve {
                self.zero(&mut inode, bytes.clone(), what)?;
            }
            if !keep_size && bytes.end > inode.size {
                self.clear_tail(&inode, bytes.end)?;
                inode.size = bytes.end;
            }
            inode.mark_modified();
            self.save(Batch::default(), &inode);
            Ok(())
        })
    }

    /// Returns the last step, to which the caller adds `inode`.
    pub(super) fn resize(&self, inode: &mut Inode, size: u64) -> Result<Batch> {
        inode.require_file()?;
        require(size <= SIZE_MAX, Errno::FBIG)?;
        if size <= inode.size {
            return self.shrink(inode, size);
        }
        self.clear_tail(inode, size)?;
        inode.size = size;
        Ok(Batch::default())
    }

    /// Cuts the file back from its end, so that a crash leaves its start whole. Returns the last
    /// step, to which the caller adds `inode`.
    pub(super) fn shrink(&self, inode: &mut Inode, size: u64) -> Result<Batch> {
        let kept_blocks = size.div_ceil(BLOCK);
        let (mut cuts, mut seen) = (Vec::new(), 0usize);
        if inode.blocks > STEP_EXTENTS as u64 {
            self.store
                .walk_extents(inode, kept_blocks..FILE_BLOCKS, |extent| {
                    seen += 1;
                    cuts.extend(seen.is_multiple_of(STEP_EXTENTS).then_some(extent.start));
                    true
                })?;
        }
        let mut end = FILE_BLOCKS;
        for cut in cuts.into_iter().rev() {
            let batch = self.unmap(inode, cut..end)?;
            inode.size = inode.size.min(cut * BLOCK);
            self.save(batch, inode);
            self.admit()?;
            end = cut;
        }
        inode.size = size;
        self.unmap(inode, kept_blocks..end)
    }

    fn unmap(&self, inode: &mut Inode, blocks: Range<u64>) -> Result<Batch> {
        let mut window = Window::load(&self.store, inode, blocks.clone(), usize::MAX)?;
        window.unmap(blocks);
        Ok(window.into_batch(inode))
    }

    fn zero(&self, inode: &mut Inode, bytes: Range<u64>, what: Fallocate) -> Result<()> {
        let [head, whole, tail] = split_at_blocks(bytes);
        self.zero_in_block(inode, head)?;
        self.zero_in_block(inode, tail)?;
        self.edit(inode, whole.start / BLOCK..whole.end / BLOCK, |window| {
            match what {
                Fallocate::PunchHole => window.unmap(window.blocks.clone()),
                _ => window.set_written(window.blocks.clone(), false),
            }
            Ok(())
        })
    }

    fn reserve(&self, inode: &mut Inode, blocks: Range<u64>) -> Result<()> {
        let mut missing = blocks.end - blocks.start;
        self.store.walk_extents(inode, blocks.clone(), |extent| {
            missing -= extent.clip(blocks.clone()).map_or(0, |part| part.blocks());
            true
        })?;
        if missing > self.statfs().free_blocks {
            return Err(array::Error::NoSpace.into());
        }
        let ino = inode.ino;
        self.edit(inode, blocks, |window| {
            let mut next = window.blocks.start;
            for _ in 0..STEP_EXTENTS {
                if next == window.blocks.end {
                    break;
                }
                next += match window.piece(next..window.blocks.end) {
                    Piece::Mapped(extent) => {
                        // The volume may have had to give it up.
                        if !extent.written {
                            self.volume.reserve(extent.run())?;
                        }
                        extent.blocks()
                    }
                    Piece::Hole { blocks } => {
                        let request = Request {
                            ino,
                            file_block: next,
                            blocks,
                        };
                        let run = self.place(request, |run| self.volume.reserve(run.clone()))?;
                        window.map(next, run.clone(), false);
                        run.end - run.start
                    }
                };
            }
            window.blocks.end = next;
            Ok(())
        })
    }

    /// Has `step` edit `blocks` a window at a time. It may shorten its window, and what it did
    /// before an error is kept.
    fn edit(
        &self,
        inode: &mut Inode,
        mut blocks: Range<u64>,
        step: impl Fn(&mut Window) -> Result<()>,
    ) -> Result<()> {
        while !blocks.is_empty() {
            self.admit()?;
            let mut window = Window::load(&self.store, inode, blocks.clone(), STEP_EXTENTS)?;
            let outcome = step(&mut window);
            blocks.start = window.blocks.end;
            let batch = window.into_batch(inode);
            self.save(batch, inode);
            outcome?;
        }
        Ok(())
    }

    fn save(&self, mut batch: Batch, inode: &Inode) {
        batch.update_inode(inode);
        self.store.apply(batch);
    }
}
