//! Answers the kernel's FUSE requests from an [`Fs`].
//!
//! All changes pass through the kernel, so it may cache names, attributes and data for ever. It
//! also checks permissions, and keeps locks. Opening and closing need no request at all: a file
//! lives for as long as the kernel remembers its inode.

mod convert;
mod linger;
mod privileges;
mod requests;
mod rhythm;
mod seek;

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, thread};

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    Notifier, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEntry, ReplyOpen, Session,
    WriteFlags,
};

use crate::array::BLOCK_BYTES;
use crate::fs::{self, Fs, Ino, Inode, NewNode};
use convert::{answer, attr, errno};
use linger::Linger;
use privileges::Caller;
use rhythm::Rhythm;
use seek::PageCache;

const TTL: Duration = Duration::from_secs(365 * 24 * 3600);
/// Inode numbers are not reused.
const GENERATION: Generation = Generation(0);
const REQUEST_BYTES: u32 = 1 << 20;
/// How many reads ahead and page write-backs the kernel may have under way.
const BACKGROUND_REQUESTS: u16 = 64;
/// One `copy_file_range` cannot be interrupted, so it is kept short.
const COPY_BYTES_MAX: u64 = 64 << 20;
/// Time for the kernel's word that a deleted file is unused to overtake a write.
const FORGET_DELAY: Duration = Duration::from_millis(20);
/// What an entry with a short name takes in a listing, without attributes and with them.
const LISTED_BYTES: [usize; 2] = [32, 160];

const CAPABILITIES: InitFlags = InitFlags::FUSE_ASYNC_DIO
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL);

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Expects `MountOption::DefaultPermissions`.
pub struct Adapter {
    fs: Arc<Fs>,
    offered: InitFlags,
    page_cache: PageCache,
    linger: Arc<Linger>,
    rhythm: Rhythm,
    kernel: Arc<OnceLock<Notifier>>,
}

impl Adapter {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self {
            fs,
            offered: InitFlags::empty(),
            page_cache: PageCache::default(),
            linger: Arc::default(),
            rhythm: Rhythm::default(),
            kernel: Arc::default(),
        }
    }

    /// Gives a function to call with the session, once that exists.
    pub fn connector(&self) -> impl FnOnce(&Session<Self>) -> io::Result<()> + use<> {
        let (page_cache, linger) = (self.page_cache.clone(), self.linger.clone());
        let kernel = self.kernel.clone();
        move |session| {
            kernel.get_or_init(|| session.notifier());
            linger.connect(session.as_fd().try_clone_to_owned()?);
            page_cache.connect(session.notifier())
        }
    }

    fn negotiate(&mut self, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = config.capabilities();
        let refused = |what: &str| io::Error::other(format!("FUSE refused the {what}"));
        config
            .add_capabilities(CAPABILITIES & self.offered)
            .map_err(|_| refused("capabilities"))?;
        config
            .set_max_write(REQUEST_BYTES)
            .map_err(|_| refused("request size"))?;
        config
            .set_max_background(BACKGROUND_REQUESTS)
            .map_err(|_| refused("queue depth"))?;
        Ok(())
    }

    fn reply_entry(&self, reply: ReplyEntry, found: fs::Result<Inode>) {
        answer!(reply, found, |inode| {
            self.fs.hold(inode.ino);
            reply.entry(&TTL, &attr(&inode), GENERATION);
        });
    }

    fn make(&self, parent: INodeNo, name: &OsStr, node: fs::Result<NewNode>, reply: ReplyEntry) {
        let made = node.and_then(|node| self.fs.create(Ino(parent.0), name.as_bytes(), &node));
        self.reply_entry(reply, made);
    }

    /// Where the kernel can, it takes ENOSYS as leave to open from now on without asking.
    fn reply_open(&self, reply: ReplyOpen, unasked: InitFlags) {
        if self.offered.contains(unasked) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
        }
    }

    fn reply_read(&self, ino: Ino, offset: u64, size: u32, reply: ReplyData) {
        READ_BUFFER.with_borrow_mut(|buffer| {
            // Aligned to a block, so that a disk can fill it directly.
            buffer.resize(buffer.len().max(size as usize + BLOCK_BYTES), 0);
            let start = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
            let out = &mut buffer[start..][..size as usize];
            answer!(reply, self.fs.read(ino, offset, out), |count| reply
                .data(&out[..count]));
        });
    }

    fn write_data(
        &self,
        caller: Caller,
        ino: Ino,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
    ) -> fs::Result<usize> {
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.revoke_for_writer(caller, ino)?;
        }
        let write_from = |done: usize| {
            self.patiently(|| self.fs.write(ino, offset + done as u64, &data[done..]))
        };
        let mut done = write_from(0)?;
        // The kernel takes a short write of dirty pages for a whole one, so it must get the error.
        while done < data.len() && flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            done += write_from(done)?;
        }
        Ok(done)
    }

    /// The kernel lets go of a deleted file a moment after `unlink` returns. A write that lacks
    /// space waits for that.
    fn patiently<T>(&self, operation: impl Fn() -> fs::Result<T>) -> fs::Result<T> {
        match operation() {
            Err(error) if error.errno() == libc::ENOSPC && self.fs.has_orphans() => {
                thread::sleep(FORGET_DELAY);
                operation()
            }
            outcome => outcome,
        }
    }

    fn list(&self, directory: Ino, after: u64, reply: &mut ReplyDirectory) -> fs::Result<()> {
        let limit = 1 + reply.remaining_capacity() / LISTED_BYTES[0];
        for entry in self.fs.list(directory, after, limit)? {
            let (kind, name) = (
                convert::file_type(entry.kind),
                OsStr::from_bytes(&entry.name),
            );
            if reply.add(INodeNo(entry.ino.0), entry.position, kind, name) {
                break;
            }
        }
        Ok(())
    }

    fn list_with_attributes(
        &self,
        directory: Ino,
        after: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> fs::Result<()> {
        let limit = 1 + reply.remaining_capacity() / LISTED_BYTES[1];
        for entry in self.fs.list(directory, after, limit)? {
            // A file that cannot be read must not hide the others. Given an impossible size, the
            // kernel lists the name and forgets the rest.
            let unknown = |_| FileAttr {
                size: u64::MAX,
                ..convert::bare_attr(entry.ino, entry.kind)
            };
            let attr = self
                .fs
                .getattr(entry.ino)
                .map_or_else(unknown, |inode| attr(&inode));
            let name = OsStr::from_bytes(&entry.name);
            if reply.add(attr.ino, entry.position, name, &TTL, &attr, GENERATION) {
                break;
            }
            if name != "." && name != ".." {
                self.fs.hold(entry.ino);
            }
        }
        Ok(())
    }
}
