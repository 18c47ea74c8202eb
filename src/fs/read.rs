//! Reading a file's data, and finding where it has any.

use std::ops::Range;

use super::record::FILE_BLOCKS;
use super::{BLOCK, Fs, Ino, Inode, Result};
use crate::array::{BLOCK_BYTES, BlockAddr};

/// The blocks that hold any of `bytes`.
pub fn blocks_around(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

/// Splits `bytes` into what comes before the whole blocks, those blocks, and what comes after.
pub fn split_at_blocks(bytes: Range<u64>) -> [Range<u64>; 3] {
    let head_end = bytes.start.next_multiple_of(BLOCK).min(bytes.end);
    let tail_start = (bytes.end - bytes.end % BLOCK).max(head_end);
    [
        bytes.start..head_end,
        head_end..tail_start,
        tail_start..bytes.end,
    ]
}

impl Fs {
    /// Fills the start of `out`, and says how much of it. That is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let lock = self.locks.shared(ino);
        let inode = self.store.inode(ino)?;
        inode.require_file()?;
        let count = inode.size.saturating_sub(offset).min(out.len() as u64);
        if count > 0 {
            let blocks = blocks_around(&(offset..offset + count));
            self.prefetch(&inode, blocks.clone());
            // Where there is room, the last block is read along with the others.
            let padded = out.len().min((blocks.end * BLOCK - offset) as usize);
            self.read_range(&inode, offset, &mut out[..padded])?;
            out[count as usize..padded].fill(0);
        }
        drop(lock);
        self.note_access(&inode);
        Ok(count as usize)
    }

    fn read_range(&self, inode: &Inode, offset: u64, out: &mut [u8]) -> Result<()> {
        let end = offset + out.len() as u64;
        let mut filled = 0;
        for extent in self.store.written(inode, blocks_around(&(offset..end)))? {
            let bytes = offset.max(extent.start * BLOCK)..end.min(extent.end * BLOCK);
            for part in split_at_blocks(bytes)
                .into_iter()
                .filter(|part| !part.is_empty())
            {
                let place = (part.start - offset) as usize..(part.end - offset) as usize;
                out[filled..place.start].fill(0);
                filled = place.end;
                let at = extent.at + (part.start / BLOCK - extent.start);
                self.read_part(at, (part.start % BLOCK) as usize, &mut out[place])?;
            }
        }
        out[filled..].fill(0);
        Ok(())
    }

    /// Reads whole blocks, or part of one.
    fn read_part(&self, at: BlockAddr, skip: usize, out: &mut [u8]) -> Result<()> {
        if out.len() >= BLOCK_BYTES {
            return Ok(self.volume.read(at, out)?);
        }
        let mut block = [0; BLOCK_BYTES];
        self.volume.read(at, &mut block)?;
        out.copy_from_slice(&block[skip..][..out.len()]);
        Ok(())
    }

    fn prefetch(&self, inode: &Inode, reading: Range<u64>) {
        let file_blocks = inode.size.div_ceil(BLOCK);
        if reading.end >= file_blocks {
            return;
        }
        let ahead = self.readahead.lock().advance(inode.ino, reading);
        // An error here is met again by the read that needs those blocks.
        for extent in self
            .store
            .written(inode, ahead.start..ahead.end.min(file_blocks))
            .unwrap_or_default()
        {
            self.volume.prefetch(extent.run());
        }
    }

    /// The first offset from `offset` on that holds data, if there is one.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.seek(ino, offset, |inode| {
            let mut found = None;
            self.store
                .walk_extents(inode, offset / BLOCK..FILE_BLOCKS, |extent| {
                    found = extent.written.then(|| offset.max(extent.start * BLOCK));
                    found.is_none()
                })?;
            Ok(found)
        })
    }

    /// The first offset from `offset` on that is in a hole, or the size. None at or past the end.
    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.seek(ino, offset, |inode| {
            let mut found = offset;
            self.store
                .walk_extents(inode, offset / BLOCK..FILE_BLOCKS, |extent| {
                    let continues = extent.written && extent.start * BLOCK <= found;
                    if continues {
                        found = extent.end * BLOCK;
                    }
                    continues
                })?;
            Ok(Some(found.min(inode.size)))
        })
    }

    fn seek(
        &self,
        ino: Ino,
        offset: u64,
        find: impl FnOnce(&Inode) -> Result<Option<u64>>,
    ) -> Result<Option<u64>> {
        let _lock = self.locks.shared(ino);
        let inode = self.store.inode(ino)?;
        inode.require_file()?;
        if offset < inode.size {
            find(&inode)
        } else {
            Ok(None)
        }
    }
}
