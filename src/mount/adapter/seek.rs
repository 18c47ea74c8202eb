//! SEEK_DATA and SEEK_HOLE, counting data that only the kernel has.
//!
//! A store through a shared mapping dirties a page without a word to us, and the kernel does not
//! write such pages back before it asks where the holes are. So before reporting a hole we have it
//! drop its pages of that hole, which writes the dirty ones first, and then look again.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::{io, thread};

use crossbeam::channel::{self, Sender};
use fuser::{INodeNo, Notifier, ReplyLseek};
use rustix::io::Errno;

use super::convert::{answer, errno};
use crate::fs::{self, Fs, Ino};

/// The way to the kernel's page cache. Clones share it.
#[derive(Clone, Default)]
pub struct PageCache(Arc<OnceLock<Sender<(Seek, ReplyLseek)>>>);

struct Seek {
    fs: Arc<Fs>,
    ino: Ino,
    offset: u64,
    for_hole: bool,
}

impl PageCache {
    /// Starts the thread that waits for the kernel; a worker that did could be the one that the
    /// write-back needs. The queue has one entry for each process that is blocked in `lseek`. The
    /// thread ends with the last clone.
    pub fn connect(self, kernel: Notifier) -> io::Result<()> {
        let (sender, queue) = channel::unbounded::<(Seek, ReplyLseek)>();
        thread::Builder::new().name("seek".into()).spawn(move || {
            for (seek, reply) in queue {
                let found = seek.find_after_write_back(&kernel);
                // The filesystem must be free to close as soon as the caller is.
                drop(seek);
                send(reply, found);
            }
        })?;
        self.0
            .set(sender)
            .map_err(|_| io::Error::other("the page cache is connected already"))
    }

    pub(super) fn seek(&self, fs: &Arc<Fs>, ino: Ino, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else {
            return send(reply, Ok(None));
        };
        if whence != libc::SEEK_DATA && whence != libc::SEEK_HOLE {
            return send(reply, Err(Errno::INVAL.into()));
        }
        let seek = Seek {
            fs: fs.clone(),
            ino,
            offset,
            for_hole: whence == libc::SEEK_HOLE,
        };
        match (seek.find(), self.0.get()) {
            // If the thread has gone, dropping the reply answers EIO.
            (Ok((_, hole)), Some(queue)) if !hole.is_empty() => drop(queue.send((seek, reply))),
            (found, _) => send(reply, found.map(|(offset, _)| offset)),
        }
    }
}

impl Seek {
    /// The answer, and the hole on which it rests.
    fn find(&self) -> fs::Result<(Option<u64>, Range<u64>)> {
        let size = self.fs.getattr(self.ino)?.size;
        let hole = if self.for_hole {
            self.fs.seek_hole(self.ino, self.offset)?
        } else {
            None
        };
        let start = hole.unwrap_or(self.offset);
        let data = self.fs.seek_data(self.ino, start)?;
        Ok((
            if self.for_hole { hole } else { data },
            start..data.unwrap_or(size),
        ))
    }

    fn find_after_write_back(&self, kernel: &Notifier) -> fs::Result<Option<u64>> {
        let mut written_back_to = 0;
        loop {
            let (found, hole) = self.find()?;
            if hole.is_empty() || hole.start < written_back_to {
                return Ok(found);
            }
            kernel
                .inval_inode(
                    INodeNo(self.ino.0),
                    hole.start as i64,
                    (hole.end - hole.start) as i64,
                )
                .map_err(|_| Errno::IO)?;
            written_back_to = hole.end;
        }
    }
}

fn send(reply: ReplyLseek, found: fs::Result<Option<u64>>) {
    let found = found.and_then(|offset| offset.ok_or(Errno::NXIO.into()));
    answer!(reply, found, |offset| reply.offset(offset as i64));
}
