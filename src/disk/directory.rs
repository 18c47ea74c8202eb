//! A disk as a real directory.
//!
//! Files are opened relative to the directory's handle, never by path, so nothing can land in a
//! bare mount point after a drive has been unmounted. Only POSIX is required; direct I/O,
//! preallocation and hole punching are used where they work.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use rustix::fs::{self as sys, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use super::{BLOCK_BYTES, Drive, FileId, HostSpace, Listing, Presence};

/// Idle handles are closed beyond this many.
const MAX_HANDLES: usize = 64;

/// ext4, XFS, btrfs and F2FS: their requests can be queued without waiting for a server.
const LOCAL_FILESYSTEMS: [u32; 4] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010];

pub struct Directory {
    path: PathBuf,
    dir: File,
    writable: bool,
    is_local: bool,
    handles: RwLock<HashMap<FileId, Arc<File>>>,
    /// The inode of each file that should exist. Held while a name is made or removed.
    known: Mutex<HashMap<FileId, u64>>,
    has_unsynced_names: AtomicBool,
    /// Keeps one caller from returning while another is still syncing the names.
    syncing_names: Mutex<()>,
    /// The directory's change time when all its files were last found in place.
    verified_at: Mutex<Option<(i64, i64)>>,
}

pub fn sync_directory(dir: &File) -> io::Result<()> {
    match sys::fsync(dir) {
        Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
        other => Ok(other?),
    }
}

fn absent_as_none<T>(result: rustix::io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// The alignment that direct I/O on this file needs, if the kernel says.
fn direct_alignment(file: &File) -> Option<u32> {
    let stat = sys::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    let alignment = stat.stx_dio_offset_align.max(stat.stx_dio_mem_align);
    (stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0 && alignment != 0).then_some(alignment)
}

/// Leaves the times unasked. Once they have been looked at, Linux gives the file's next write a time
/// of its own, and a host without a journal then writes the inode at every sync.
fn count_links(file: &File) -> io::Result<u64> {
    match sys::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK) {
        Err(Errno::NOSYS) => Ok(file.metadata()?.nlink()),
        stat => Ok(stat?.stx_nlink.into()),
    }
}

impl Directory {
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let dir = File::from(sys::open(path, flags, Mode::empty())?);
        let directory = Self {
            path: path.to_owned(),
            is_local: LOCAL_FILESYSTEMS.contains(&(sys::fstatfs(&dir)?.f_type as u32)),
            dir,
            writable,
            handles: RwLock::default(),
            known: Mutex::default(),
            // An earlier process may have died before it synced them.
            has_unsynced_names: AtomicBool::new(writable),
            syncing_names: Mutex::default(),
            verified_at: Mutex::default(),
        };
        let (files, _) = directory.scan()?;
        let inodes = files.into_iter().map(|(id, stat)| (id, stat.st_ino));
        *directory.known.lock() = inodes.collect();
        Ok(directory)
    }

    fn stat(&self, id: FileId) -> io::Result<Option<sys::Stat>> {
        absent_as_none(sys::statat(&self.dir, id.name(), AtFlags::SYMLINK_NOFOLLOW))
    }

    /// Our files, and whether there are others.
    fn scan(&self) -> io::Result<(Vec<(FileId, sys::Stat)>, bool)> {
        let (mut files, mut has_others) = (Vec::new(), false);
        for entry in sys::Dir::read_from(&self.dir)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy();
            let Some(id) = FileId::from_name(&name) else {
                has_others |= !matches!(&*name, "." | ".." | "lost+found");
                continue;
            };
            match self.stat(id)? {
                Some(stat) if sys::FileType::from_raw_mode(stat.st_mode).is_file() => {
                    files.push((id, stat));
                }
                Some(_) => has_others = true,
                None => {}
            }
        }
        Ok((files, has_others))
    }

    fn open_file(&self, id: FileId, extra: OFlags) -> rustix::io::Result<Arc<File>> {
        let access = if self.writable {
            OFlags::RDWR
        } else {
            OFlags::RDONLY
        };
        let flags = access | extra | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let file = File::from(sys::openat(
            &self.dir,
            id.name(),
            flags,
            Mode::RUSR | Mode::WUSR,
        )?);
        // The rest is tuning, which a host may refuse. Readahead in a segment would undo what a
        // rebuild saves; in the checksums, a thousandth of its size, it saves a sweep many seeks.
        if !matches!(id, FileId::Sums(_)) {
            let _ = sys::fadvise(&file, 0, None, sys::Advice::Random);
        }
        let direct = match (id, direct_alignment(&file)) {
            (FileId::Segment(_), alignment) => alignment.unwrap_or(0) as usize <= BLOCK_BYTES,
            (FileId::Journal, Some(alignment)) => alignment <= 512,
            _ => false,
        };
        let direct = if direct {
            OFlags::DIRECT
        } else {
            OFlags::empty()
        };
        if sys::fcntl_setfl(&file, direct | OFlags::NOATIME).is_err() {
            let _ = sys::fcntl_setfl(&file, direct);
        }
        let file = Arc::new(file);
        let mut idle = Vec::new();
        let mut handles = self.handles.write();
        if handles.len() >= MAX_HANDLES {
            let closes = |id: &FileId, file: &mut Arc<File>| {
                matches!(id, FileId::Segment(_) | FileId::Sums(_)) && Arc::strong_count(file) == 1
            };
            // Linux reports a write-back error to a later fsync through any handle.
            idle.extend(handles.extract_if(closes).take(MAX_HANDLES / 4));
        }
        handles.insert(id, file.clone());
        drop(handles);
        Ok(file)
    }

    fn existing(&self, id: FileId) -> io::Result<Option<Arc<File>>> {
        if let Some(file) = self.handles.read().get(&id) {
            return Ok(Some(file.clone()));
        }
        let known = self.known.lock();
        if let Some(file) = self.handles.read().get(&id) {
            return Ok(Some(file.clone()));
        }
        if !known.contains_key(&id) {
            return Ok(None);
        }
        absent_as_none(self.open_file(id, OFlags::empty()))
    }

    fn existing_or_new(&self, id: FileId) -> io::Result<Arc<File>> {
        if let Some(file) = self.existing(id)? {
            return Ok(file);
        }
        let mut known = self.known.lock();
        if let Some(file) = self.handles.read().get(&id) {
            return Ok(file.clone());
        }
        // A new name would make an `rm -rf` in progress fail.
        if !self.lost_files(&known)?.is_empty() {
            return Err(io::Error::other("its files are being deleted"));
        }
        let file = self.open_file(id, OFlags::CREATE)?;
        known.insert(id, sys::fstat(&file)?.st_ino);
        self.has_unsynced_names.store(true, SeqCst);
        if rustix::process::geteuid().is_root() {
            let dir = sys::fstat(&self.dir)?;
            let _ = std::os::unix::fs::fchown(&file, Some(dir.st_uid), Some(dir.st_gid));
        }
        Ok(file)
    }

    fn lost_files(&self, known: &HashMap<FileId, u64>) -> io::Result<Vec<FileId>> {
        let mut found = HashMap::new();
        for entry in sys::Dir::read_from(&self.dir)? {
            let entry = entry?;
            let id = FileId::from_name(&entry.file_name().to_string_lossy());
            found.extend(id.map(|id| (id, entry.ino())));
        }
        // Network filesystems may number an inode differently from one look to the next.
        let is_lost = |id, inode| {
            found
                .get(id)
                .is_none_or(|now| self.is_local && now != inode)
        };
        let lost = known.iter().filter(|(id, inode)| is_lost(*id, *inode));
        Ok(lost.map(|(id, _)| *id).collect())
    }

    fn close(&self, id: FileId) {
        let handle = self.handles.write().remove(&id);
        drop(handle);
    }

    fn sync_names(&self) -> io::Result<()> {
        let _syncing = self.syncing_names.lock();
        if self.has_unsynced_names.swap(false, SeqCst) {
            sync_directory(&self.dir)?;
        }
        Ok(())
    }

    fn fallocate(file: &File, flags: FallocateFlags, bytes: Range<u64>) -> io::Result<bool> {
        match retry_on_intr(|| sys::fallocate(file, flags, bytes.start, bytes.end - bytes.start)) {
            Ok(()) => Ok(true),
            Err(Errno::NOTSUP | Errno::NOSYS | Errno::INVAL) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drive for Directory {
    fn read(&self, id: FileId, offset: u64, mut out: &mut [IoSliceMut]) -> io::Result<usize> {
        let Some(file) = self.existing(id)? else {
            return Ok(0);
        };
        let mut done = 0;
        while !out.is_empty() {
            let at = offset + done as u64;
            match retry_on_intr(|| rustix::io::preadv(&file, out, at)) {
                Ok(0) => break,
                Ok(bytes) => {
                    done += bytes;
                    IoSliceMut::advance_slices(&mut out, bytes);
                }
                // Direct I/O stopped at the end of a file that was cut at an odd length.
                Err(Errno::INVAL) if done > 0 => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(done)
    }

    fn write(&self, id: FileId, mut offset: u64, data: &[IoSlice]) -> io::Result<()> {
        let file = self.existing_or_new(id)?;
        let mut data = data.to_vec();
        let mut rest = &mut data[..];
        while !rest.is_empty() {
            let bytes = retry_on_intr(|| rustix::io::pwritev(&file, rest, offset))?;
            if bytes == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += bytes as u64;
            IoSlice::advance_slices(&mut rest, bytes);
        }
        Ok(())
    }

    fn sync(&self, id: FileId) -> io::Result<()> {
        if let Some(file) = self.existing(id)? {
            file.sync_data()?;
        }
        self.sync_names()
    }

    fn allocate(&self, id: FileId, bytes: Range<u64>) -> io::Result<bool> {
        Self::fallocate(&*self.existing_or_new(id)?, FallocateFlags::empty(), bytes)
    }

    fn punch(&self, id: FileId, bytes: Range<u64>) -> io::Result<()> {
        if let Some(file) = self.existing(id)? {
            Self::fallocate(
                &file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                bytes,
            )?;
        }
        Ok(())
    }

    fn truncate(&self, id: FileId, bytes: u64) -> io::Result<()> {
        self.existing_or_new(id)?.set_len(bytes)
    }

    fn remove(&self, id: FileId) -> io::Result<()> {
        let mut known = self.known.lock();
        if known.remove(&id).is_some() {
            self.close(id);
            absent_as_none(sys::unlinkat(&self.dir, id.name(), AtFlags::empty()))?;
            self.has_unsynced_names.store(true, SeqCst);
        }
        Ok(())
    }

    fn rename(&self, from: FileId, to: FileId) -> io::Result<()> {
        let mut known = self.known.lock();
        self.close(from);
        self.close(to);
        sys::renameat(&self.dir, from.name(), &self.dir, to.name())?;
        if let Some(inode) = known.remove(&from) {
            known.insert(to, inode);
        }
        drop(known);
        self.has_unsynced_names.store(true, SeqCst);
        self.sync_names()
    }

    fn list(&self) -> io::Result<Listing> {
        let (files, has_others) = self.scan()?;
        let files = files
            .into_iter()
            .map(|(id, stat)| (id, stat.st_size as u64));
        Ok(Listing {
            files: files.collect(),
            has_others,
        })
    }

    fn lock(&self) -> io::Result<()> {
        let label = self
            .existing(FileId::Label)?
            .ok_or(io::ErrorKind::NotFound)?;
        let operation = match self.writable {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        match sys::flock(&label, operation) {
            Err(Errno::NOTSUP | Errno::NOSYS | Errno::NOLCK) => Ok(()),
            other => Ok(other?),
        }
    }

    fn presence(&self) -> io::Result<Presence> {
        let Some(label) = self.existing(FileId::Label)? else {
            return Ok(Presence::Deleted);
        };
        let held = sys::fstat(&label)?;
        let journal = self.handles.read().get(&FileId::Journal).cloned();
        let journal_links = journal.as_deref().map(count_links).transpose()?;
        if held.st_nlink == 0 || journal_links == Some(0) {
            return Ok(Presence::Deleted);
        }
        Ok(
            match absent_as_none(sys::stat(self.path.join(FileId::Label.name())))? {
                Some(found) if (found.st_dev, found.st_ino) == (held.st_dev, held.st_ino) => {
                    Presence::Here
                }
                _ => Presence::Moved,
            },
        )
    }

    fn has_lost_files(&self) -> io::Result<bool> {
        let known = self.known.lock();
        let dir = sys::fstat(&self.dir)?;
        let changed_at = Some((dir.st_ctime, dir.st_ctime_nsec as i64));
        if *self.verified_at.lock() == changed_at {
            return Ok(false);
        }
        let any = !self.lost_files(&known)?.is_empty();
        // A later change within the same tick of the clock would go unseen.
        let now = std::time::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        if !any && now as i64 > dir.st_ctime + 1 {
            *self.verified_at.lock() = changed_at;
        }
        Ok(any)
    }

    fn forget_lost_files(&self) -> io::Result<()> {
        let mut known = self.known.lock();
        for id in self.lost_files(&known)? {
            self.close(id);
            match self.stat(id)? {
                Some(replacement) => known.insert(id, replacement.st_ino),
                None => known.remove(&id),
            };
        }
        Ok(())
    }

    fn space(&self) -> io::Result<HostSpace> {
        let stat = sys::fstatvfs(&self.dir)?;
        // Some network filesystems report no size at all: let their writes tell.
        let bytes = |blocks: u64| match stat.f_blocks {
            0 => 1 << 50,
            _ => blocks.saturating_mul(stat.f_frsize),
        };
        Ok(HostSpace {
            device: sys::fstat(&self.dir)?.st_dev,
            available_bytes: bytes(stat.f_bavail),
            total_bytes: bytes(stat.f_blocks),
        })
    }

    fn sector_bytes(&self) -> u64 {
        let journal = self.handles.read().get(&FileId::Journal).cloned();
        match journal.as_deref().and_then(direct_alignment) {
            Some(..=512) => 512,
            _ => BLOCK_BYTES as u64,
        }
    }

    fn descriptor(&self, id: FileId) -> Option<Arc<File>> {
        (self.is_local && matches!(id, FileId::Segment(_)))
            .then(|| self.handles.read().get(&id).cloned())?
    }
}
