//! Answers the kernel's FUSE requests from an [`Fs`].
//!
//! All changes pass through the kernel, so it may cache names, attributes and data for ever. It
//! also checks permissions, and keeps locks. Opening and closing need no request at all: a file
//! lives for as long as the kernel remembers its inode.

mod convert;
mod seek;

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags,
    Generation, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr,
    StatxMask, TimeOrNow, WriteFlags,
};

use crate::array::BLOCK_BYTES;
use crate::fs::{self, Changes, Fs, Ino, Inode, Kind, NewNode};
use convert::{Caller, answer, attr, errno, new_node, reply_xattr, timestamp};
pub use seek::PageCache;

const TTL: Duration = Duration::from_secs(365 * 24 * 3600);
/// Inode numbers are not reused.
const GENERATION: Generation = Generation(0);
const REQUEST_BYTES: u32 = 1 << 20;
/// How many reads ahead and page write-backs the kernel may have under way.
const BACKGROUND_REQUESTS: u16 = 64;
/// One `copy_file_range` cannot be interrupted, so it is kept short.
const COPY_BYTES_MAX: u64 = 64 << 20;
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
}

impl Adapter {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self {
            fs,
            offered: InitFlags::empty(),
            page_cache: PageCache::default(),
        }
    }

    /// To be connected once the session exists.
    pub fn page_cache(&self) -> PageCache {
        self.page_cache.clone()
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

    fn drop_privileges(&self, ino: Ino) -> fs::Result<()> {
        if self.fs.getattr(ino)?.privileges() != 0 {
            self.fs.setattr(
                ino,
                &Changes {
                    drop_privileges: true,
                    ..Changes::default()
                },
            )?;
        }
        Ok(())
    }

    /// Whoever sets an ACL on a file of another group takes away its setgid bit.
    fn after_setting_acl(&self, ino: Ino, caller: Caller) -> fs::Result<()> {
        let inode = self.fs.getattr(ino)?;
        if inode.permissions & libc::S_ISGID != 0 && !caller.may_keep_setgid(inode.gid) {
            let permissions = Some(inode.permissions & !libc::S_ISGID);
            self.fs.setattr(
                ino,
                &Changes {
                    permissions,
                    ..Changes::default()
                },
            )?;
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

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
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

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.fs.lookup(Ino(parent.0), name.as_bytes()) {
            // Inode 0 is a miss that the kernel may remember.
            Err(error) if error.errno() == libc::ENOENT => {
                reply.entry(&TTL, &convert::bare_attr(Ino(0), Kind::File), GENERATION);
            }
            found => self.reply_entry(reply, found),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.fs.forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.fs.getattr(Ino(ino.0)), |inode| reply
            .attr(&TTL, &attr(&inode)));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        answer!(reply, self.fs.getattr(Ino(ino.0)), |inode| {
            reply.statx(
                &TTL,
                &StatxAttr {
                    btime: Some(inode.btime.into()),
                    ..attr(&inode).into()
                },
            );
        });
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let now = SystemTime::now();
        let (atime, mtime) = (timestamp(atime, now), timestamp(mtime, now));
        let mut changes = Changes {
            permissions: mode,
            uid,
            gid,
            size,
            atime,
            mtime,
            drop_privileges,
        };
        // An empty request is all that is left of the kernel's wish to clear these bits, as for
        // chown(-1, -1), fallocate and copy_file_range.
        changes.drop_privileges |= changes == Changes::default();
        answer!(reply, self.fs.setattr(Ino(ino.0), &changes), |inode| reply
            .attr(&TTL, &attr(&inode)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.fs.read_link(Ino(ino.0)), |target| reply
            .data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            parent,
            name,
            new_node(mode, umask, owner).map(|node| NewNode { rdev, ..node }),
            reply,
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            parent,
            name,
            new_node(libc::S_IFDIR | mode, umask, owner),
            reply,
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        self.make(
            parent,
            name,
            new_node(libc::S_IFLNK, 0, owner).map(|node| NewNode { target, ..node }),
            reply,
        );
    }

    /// Sends the kernel to `mknod`, which unlike this is not followed by a release.
    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let node = new_node(libc::S_IFREG | mode, umask, owner);
        answer!(
            reply,
            node.and_then(|node| self.fs.create_unnamed(Ino(parent.0), &node)),
            |inode| {
                reply.created(
                    &TTL,
                    &attr(&inode),
                    GENERATION,
                    FileHandle(0),
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            }
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(
            reply,
            self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes()),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.fs.unlink(Ino(parent.0), name.as_bytes()));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.fs.rmdir(Ino(parent.0), name.as_bytes()));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (
            (Ino(parent.0), name.as_bytes()),
            (Ino(new_parent.0), new_name.as_bytes()),
        );
        answer!(
            reply,
            convert::rename(flags).and_then(|how| self.fs.rename(from, to, how))
        );
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.reply_open(reply, InitFlags::FUSE_NO_OPEN_SUPPORT);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.reply_open(reply, InitFlags::FUSE_NO_OPENDIR_SUPPORT);
    }

    /// Closing has nothing to do, and after ENOSYS the kernel stops asking.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        READ_BUFFER.with_borrow_mut(|buffer| {
            // Aligned to a block, so that a disk can fill it directly.
            buffer.resize(buffer.len().max(size as usize + BLOCK_BYTES), 0);
            let start = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
            let out = &mut buffer[start..][..size as usize];
            answer!(reply, self.fs.read(Ino(ino.0), offset, out), |count| reply
                .data(&out[..count]));
        });
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = || {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                self.drop_privileges(Ino(ino.0))?;
            }
            let count = self.fs.write(Ino(ino.0), offset, data)?;
            // The kernel takes a short write of dirty pages for a whole one.
            if count < data.len() && flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                return Err(rustix::io::Errno::IO.into());
            }
            Ok(count)
        };
        answer!(reply, write(), |count| reply.written(count as u32));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        answer!(
            reply,
            if data_only {
                self.fs.fdatasync(Ino(ino.0))
            } else {
                self.fs.fsync()
            }
        );
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.fs.fsync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        answer!(reply, self.fs.sync());
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let limit = 1 + reply.remaining_capacity() / LISTED_BYTES[0];
        answer!(reply, self.fs.list(Ino(ino.0), after, limit), |entries| {
            for entry in entries {
                let (kind, name) = (
                    convert::file_type(entry.kind),
                    OsStr::from_bytes(&entry.name),
                );
                if reply.add(INodeNo(entry.ino.0), entry.position, kind, name) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        answer!(
            reply,
            self.list_with_attributes(Ino(ino.0), after, &mut reply)
        );
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let fs::StatFs {
            blocks,
            free_blocks,
            inodes,
            free_inodes,
        } = self.fs.statfs();
        let (block_bytes, name_max) = (BLOCK_BYTES as u32, fs::NAME_MAX as u32);
        reply.statfs(
            blocks,
            free_blocks,
            free_blocks,
            inodes,
            free_inodes,
            block_bytes,
            name_max,
            block_bytes,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = || {
            self.fs.set_xattr(
                Ino(ino.0),
                name.as_bytes(),
                value,
                convert::set_xattr(flags)?,
            )?;
            if name.as_bytes() == fs::ACCESS_ACL {
                self.after_setting_acl(Ino(ino.0), Caller(request))?;
            }
            Ok(())
        };
        answer!(reply, set());
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        answer!(
            reply,
            self.fs.get_xattr(Ino(ino.0), name.as_bytes()),
            |value| reply_xattr(reply, size, &value)
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        answer!(reply, self.fs.list_xattrs(Ino(ino.0)), |mut names| {
            names.retain(|name| !name.starts_with(b"trusted.") || Caller(request).is_root());
            names.iter_mut().for_each(|name| name.push(0));
            reply_xattr(reply, size, &names.concat());
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.fs.remove_xattr(Ino(ino.0), name.as_bytes()));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (bytes, keep_size) = (
            offset..offset.saturating_add(length),
            mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        );
        answer!(
            reply,
            convert::fallocate(mode).and_then(|what| self.fs.fallocate(
                Ino(ino.0),
                bytes,
                what,
                keep_size
            ))
        );
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.page_cache
            .seek(&self.fs, Ino(ino.0), offset, whence, reply);
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to) = (
            (Ino(source.0), source_offset),
            (Ino(target.0), target_offset),
        );
        answer!(
            reply,
            self.fs.copy_range(from, to, length.min(COPY_BYTES_MAX)),
            |count| reply.written(count as u32)
        );
    }
}
