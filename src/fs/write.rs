//! Writing a file's data: in place where it has blocks, and to new ones where it has none.
//!
//! A new block is always written whole, so nothing of its last owner shows. The bytes of the last
//! block that lie past the end of the file may be anything: a truncation must not touch them while
//! a crash could still undo it, and a crash can keep an append's data but not its size. They are
//! zeroed when the file grows over them.

use std::ops::Range;

use rustix::io::Errno;

use super::allocator::Request;
use super::error::require;
use super::extents::{Piece, Window};
use super::inode::SIZE_MAX;
use super::read::blocks_around;
use super::runs::Run;
use super::{BLOCK, Fallocate, Fs, Ino, Inode, Result};
use crate::array::{self, BLOCK_BYTES, Class};

const COPY_BYTES: u64 = 1 << 20;

impl Fs {
    /// Says how much was written, which is short only if an error stopped it part way.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        require(
            offset.saturating_add(data.len() as u64) <= SIZE_MAX,
            Errno::FBIG,
        )?;
        let written = in_steps(data.len() as u64, |done| {
            self.admit()?;
            let count =
                self.with_room(|| self.write_some(ino, offset + done, &data[done as usize..]))?;
            Ok(count as u64)
        });
        Ok(written? as usize)
    }

    /// Copies up to `length` bytes between files, or ranges of one that do not overlap. A hole takes
    /// no new blocks. `from` and `to` are each a file and an offset in it.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
        let length = length.min(self.getattr(from.0)?.size.saturating_sub(from.1));
        require(to.1.saturating_add(length) <= SIZE_MAX, Errno::FBIG)?;
        let mut buffer = vec![0; length.min(COPY_BYTES) as usize];
        in_steps(length, |done| {
            let (source, target, left) = (from.1 + done, to.1 + done, length - done);
            let hole = self
                .seek_data(from.0, source)?
                .map_or(left, |data| left.min(data - source));
            if hole > 0 {
                self.fallocate(
                    to.0,
                    target..target + hole,
                    Fallocate::Clear,
                    done + hole < length,
                )?;
                return Ok(hole);
            }
            let data = self
                .seek_hole(from.0, source)?
                .map_or(0, |hole| hole - source);
            let count = self.read(
                from.0,
                source,
                &mut buffer[..data.min(left).min(COPY_BYTES) as usize],
            )?;
            Ok(self.write(to.0, target, &buffer[..count])? as u64)
        })
    }

    fn write_some(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let _lock = self.locks.exclusive(ino);
        let mut inode = self.store.inode(ino)?;
        inode.require_file()?;
        let blocks = blocks_around(&(offset..offset + data.len() as u64));
        let mut window = Window::load(&self.store, &inode, blocks, usize::MAX)?;
        self.clear_tail(&inode, offset)?;
        let count = in_steps(data.len() as u64, |done| {
            self.write_piece(&inode, &mut window, offset + done, &data[done as usize..])
        })?;
        let mut batch = window.into_batch(&mut inode);
        inode.mark_modified();
        if batch.changes.is_empty() && offset + count <= inode.size {
            batch.update_times(&inode);
        } else {
            inode.size = inode.size.max(offset + count);
            batch.update_inode(&inode);
        }
        self.store.apply(batch);
        Ok(count as usize)
    }

    /// Writes the start of `data`: part of one block, or whole blocks that lie together.
    fn write_piece(
        &self,
        inode: &Inode,
        window: &mut Window,
        offset: u64,
        data: &[u8],
    ) -> Result<u64> {
        let (first, skip) = (offset / BLOCK, (offset % BLOCK) as usize);
        if skip == 0 && data.len() >= BLOCK_BYTES {
            return Ok(self.write_blocks(inode.ino, window, first, data)? * BLOCK);
        }
        let data = &data[..data.len().min(BLOCK_BYTES - skip)];
        let mut block = [0; BLOCK_BYTES];
        if let Piece::Mapped(extent) = window.piece(first..first + 1)
            && extent.written
        {
            let replaces_all = skip == 0 && offset + data.len() as u64 >= inode.size;
            match self.volume.read(extent.at, &mut block) {
                Err(array::Error::Damaged(_)) if replaces_all => block.fill(0),
                outcome => outcome?,
            }
        }
        block[skip..][..data.len()].copy_from_slice(data);
        self.write_blocks(inode.ino, window, first, &block)?;
        Ok(data.len() as u64)
    }

    /// Writes leading blocks of `data` from the file's block `first` on, and says how many.
    fn write_blocks(&self, ino: Ino, window: &mut Window, first: u64, data: &[u8]) -> Result<u64> {
        let fill = |run: &Run| {
            let bytes = ((run.end - run.start) * BLOCK) as usize;
            self.volume.write(run.start, &data[..bytes], Class::Data)
        };
        match window.piece(first..first + data.len() as u64 / BLOCK) {
            Piece::Mapped(extent) => {
                fill(&extent.run())?;
                if !extent.written {
                    window.set_written(extent.start..extent.end, true);
                }
                Ok(extent.blocks())
            }
            Piece::Hole { blocks } => {
                let run = self.place(
                    Request {
                        ino,
                        file_block: first,
                        blocks,
                    },
                    fill,
                )?;
                window.map(first, run.clone(), true);
                Ok(run.end - run.start)
            }
        }
    }

    /// Comes before the file grows to `size` without data for the new bytes.
    pub(super) fn clear_tail(&self, inode: &Inode, size: u64) -> Result<()> {
        self.zero_in_block(
            inode,
            inode.size..size.min(inode.size.next_multiple_of(BLOCK)),
        )
    }

    /// Zeroes `bytes`, which lie within one block.
    pub(super) fn zero_in_block(&self, inode: &Inode, bytes: Range<u64>) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        for extent in self.store.written(inode, blocks_around(&bytes))? {
            let mut block = [0; BLOCK_BYTES];
            self.volume.read(extent.at, &mut block)?;
            let part =
                &mut block[(bytes.start % BLOCK) as usize..][..(bytes.end - bytes.start) as usize];
            if part.iter().any(|byte| *byte != 0) {
                part.fill(0);
                self.volume.write(extent.at, &block, Class::Data)?;
            }
        }
        Ok(())
    }
}

/// Calls `step` with the count done so far, until that is `total` or a step does nothing. An error
/// is returned only if nothing was done; otherwise the caller meets it at its next try.
fn in_steps(total: u64, mut step: impl FnMut(u64) -> Result<u64>) -> Result<u64> {
    let mut done = 0;
    while done < total {
        match step(done) {
            Err(error) if done == 0 => return Err(error),
            Ok(0) | Err(_) => break,
            Ok(count) => done += count,
        }
    }
    Ok(done)
}
