//! The seam between the array and storage: real directories, the simulator and the disk model
//! each implement these two traits, and all the code above runs unchanged on any of them.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

/// The files that a disk directory can hold.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum FileId {
    Label,
    Journal,
    Map,
    /// A map being written, which then replaces the old one.
    NewMap,
    /// Space held back, so that a full pool can still delete files.
    Reserve,
    Segment(u64),
    /// The checksums of a segment's blocks.
    Sums(u64),
}

impl FileId {
    pub fn name(self) -> String {
        match self {
            Self::Label => "label".into(),
            Self::Journal => "journal".into(),
            Self::Map => "map".into(),
            Self::NewMap => "map.new".into(),
            Self::Reserve => "reserve".into(),
            Self::Segment(number) => format!("segment-{number:08}"),
            Self::Sums(number) => format!("sums-{number:08}"),
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let number = name.split_once('-').and_then(|(_, n)| n.parse().ok());
        let number = number.filter(|&number| number < 1 << 40).unwrap_or(0);
        let fixed = [
            Self::Label,
            Self::Journal,
            Self::Map,
            Self::NewMap,
            Self::Reserve,
        ];
        let numbered = [Self::Segment(number), Self::Sums(number)];
        fixed
            .into_iter()
            .chain(numbered)
            .find(|id| id.name() == name)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// Our files and their lengths.
    pub files: Vec<(FileId, u64)>,
    /// Whether there is anything else, `lost+found` aside.
    pub has_others: bool,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Presence {
    Here,
    /// The path leads elsewhere now, but the files may live on.
    Moved,
    Deleted,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct HostSpace {
    /// Equal for disks that share their free space.
    pub device: u64,
    pub available_bytes: u64,
    pub total_bytes: u64,
}

/// One open disk directory. Any call may block for ever; [`super::Port`] adds the deadline.
///
/// Nothing is durable before `sync` of its file. An absent file reads as empty, and is made by
/// the first call that changes it.
pub trait Drive: Send + Sync {
    /// Reads less than asked only at the end of the file.
    fn read(&self, file: FileId, offset: u64, out: &mut [IoSliceMut]) -> io::Result<usize>;
    fn write(&self, file: FileId, offset: u64, data: &[IoSlice]) -> io::Result<()>;
    /// Makes the file's contents and its name durable.
    fn sync(&self, file: FileId) -> io::Result<()>;
    /// Sets space aside, and says whether the host was able to.
    fn allocate(&self, file: FileId, bytes: Range<u64>) -> io::Result<bool>;
    /// Gives space back, where the host can. The contents are undefined afterwards.
    fn punch(&self, file: FileId, bytes: Range<u64>) -> io::Result<()>;
    fn truncate(&self, file: FileId, bytes: u64) -> io::Result<()>;
    fn remove(&self, file: FileId) -> io::Result<()>;
    /// Atomic, and durable on return.
    fn rename(&self, from: FileId, to: FileId) -> io::Result<()>;
    fn list(&self) -> io::Result<Listing>;
    /// Held until the drive is dropped. `WouldBlock` means that someone else has it.
    fn lock(&self) -> io::Result<()>;
    /// Looks the disk up by its path: open files go on working after they are deleted.
    fn presence(&self) -> io::Result<Presence>;
    /// Whether someone else has deleted or replaced any of the files.
    fn has_lost_files(&self) -> io::Result<bool>;
    /// Lets go of such files, so that they read as absent and can be made anew.
    fn forget_lost_files(&self) -> io::Result<()>;
    fn space(&self) -> io::Result<HostSpace>;

    /// Journal records start at multiples of this.
    fn sector_bytes(&self) -> u64 {
        512
    }

    /// The open file, if the kernel can queue direct reads and writes on it.
    fn descriptor(&self, _file: FileId) -> Option<Arc<File>> {
        None
    }
}

/// The world that a pool's paths are looked up in.
pub trait Host: Send + Sync {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Arc<dyn Drive>>;
    /// Makes the directory if need be, private and durable, owned as `sibling` is.
    fn make(&self, path: &Path, sibling: Option<&Path>) -> io::Result<()>;
    /// Undoes `make`, for a directory that is still empty.
    fn unmake(&self, path: &Path);
    /// Tells mounted filesystems apart, across reboots. The path need not exist.
    fn filesystem_id(&self, path: &Path) -> io::Result<u64>;

    /// Whether calls run on the caller's thread, in order and without a deadline.
    fn is_inline(&self) -> bool {
        false
    }

    /// The size of a new pool's segment files.
    fn segment_bytes(&self) -> u64 {
        256 << 20
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn random(&self) -> u64 {
        use std::hash::BuildHasher;
        std::hash::RandomState::new().hash_one(Instant::now())
    }
}
