//! Page-aligned 4 KiB buffers, shared by reference count and recycled.
//!
//! Every cache holds blocks of this one size, so memory freed by one serves any other, and the
//! pool of spare pages never outgrows the most that the caches held at once.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

/// The unit of addressing, checksums and parity updates.
pub const BLOCK_BYTES: usize = 4096;

/// Pages are carved from slabs the size of a huge page.
const SLAB_BYTES: usize = 2 << 20;

type Bytes = [u8; BLOCK_BYTES];

static SPARE: Mutex<Vec<&'static mut Bytes>> = Mutex::new(Vec::new());

fn new_slab() -> &'static mut [Bytes] {
    let layout = Layout::from_size_align(SLAB_BYTES, SLAB_BYTES).expect("a power of two");
    // SAFETY: the layout is not empty. The slab is initialised here and never freed, so it may be
    // borrowed for ever; the advice changes only how the kernel backs it.
    unsafe {
        let slab = NonNull::new(alloc::alloc(layout));
        let slab = slab.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        libc::madvise(slab.as_ptr().cast(), SLAB_BYTES, libc::MADV_HUGEPAGE);
        slab.write_bytes(0, SLAB_BYTES);
        std::slice::from_raw_parts_mut(slab.as_ptr().cast(), SLAB_BYTES / BLOCK_BYTES)
    }
}

/// Holds its bytes until it is dropped.
struct Page(Option<&'static mut Bytes>);

impl Drop for Page {
    fn drop(&mut self) {
        SPARE.lock().extend(self.0.take());
    }
}

#[derive(Clone)]
pub struct Block(Arc<Page>);

impl Block {
    /// Blocks of arbitrary contents, to be overwritten.
    pub fn scratch(count: usize) -> Vec<Self> {
        let mut pages = {
            let mut spare = SPARE.lock();
            while spare.len() < count {
                spare.extend(new_slab());
            }
            let keep = spare.len() - count;
            spare.split_off(keep)
        };
        // Neighbours in memory merge into one segment of a request.
        pages.sort_unstable_by_key(|page| page.as_ptr());
        let wrap = |page| Self(Arc::new(Page(Some(page))));
        pages.into_iter().map(wrap).collect()
    }

    /// A copy of `data`, with the last block padded by zeros.
    pub fn copy_of(data: &[u8]) -> Vec<Self> {
        let mut blocks = Self::scratch(data.len().div_ceil(BLOCK_BYTES));
        for (block, chunk) in blocks.iter_mut().zip(data.chunks(BLOCK_BYTES)) {
            let (filled, rest) = block.bytes_mut().split_at_mut(chunk.len());
            filled.copy_from_slice(chunk);
            rest.fill(0);
        }
        blocks
    }

    pub fn zeros() -> &'static Self {
        static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::copy_of(&[0]).remove(0));
        &ZEROS
    }

    /// Only for a block that has not been shared yet.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        let page = Arc::get_mut(&mut self.0).expect("a block is filled before it is shared");
        page.0.as_deref_mut().expect("a page holds its bytes")
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.0.as_deref().expect("a page holds its bytes")
    }
}

impl PartialEq for Block {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}
