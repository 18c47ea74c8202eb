//! Many threads on the same few names and files at once.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags, SeekFrom, XattrFlags};

use crate::harness::{Pool, seeded_bytes, snapshot, wait_until};

const THREADS: u64 = 16;
const OPERATIONS: u64 = 2500;
const FILE_BYTES: usize = 1 << 20;

/// What a thread may be told because another was there first.
const RACES: [i32; 8] = [
    libc::ENOENT,
    libc::EEXIST,
    libc::ENOTEMPTY,
    libc::ENOTDIR,
    libc::EISDIR,
    libc::EINVAL,
    libc::EPERM,
    libc::ENXIO,
];

fn any_path(rng: &mut Rng, top: &Path) -> PathBuf {
    (0..rng.u8(1..4)).fold(top.to_owned(), |path, _| {
        path.join(rng.char('a'..='d').to_string())
    })
}

fn change_names(rng: &mut Rng, top: &Path) -> io::Result<()> {
    let (path, other) = (any_path(rng, top), any_path(rng, top));
    match rng.u8(..9) {
        0 | 1 => fs::create_dir(path),
        2 => fs::remove_dir(path),
        3 => fs::remove_file(path),
        4 => fs::hard_link(path, other),
        5 => fs::rename(path, other),
        6 => Ok(rustix::fs::renameat_with(
            CWD,
            path,
            CWD,
            other,
            RenameFlags::EXCHANGE,
        )?),
        7 => Ok(rustix::fs::setxattr(
            path,
            "user.note",
            b"value",
            XattrFlags::empty(),
        )?),
        _ => fs::read_dir(path)?.try_for_each(|entry| entry?.metadata().map(drop)),
    }
}

/// Every byte of every file is either zero or the byte of `pattern` at its offset.
fn change_data(rng: &mut Rng, top: &Path, pattern: &[u8]) -> io::Result<()> {
    let flags = if rng.bool() { libc::O_DIRECT } else { 0 };
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .create(true)
        .custom_flags(flags);
    let file = options.open(any_path(rng, top))?;
    let start = rng.usize(..FILE_BYTES);
    let part = &pattern[start..FILE_BYTES.min(start + rng.usize(1..100_000))];
    let (offset, length) = (start as u64, part.len() as u64);
    match rng.u8(..16) {
        0..6 => file.write_all_at(part, offset)?,
        6 => file.set_len(offset)?,
        7 => rustix::fs::fallocate(&file, FallocateFlags::empty(), offset, length)?,
        8 => rustix::fs::fallocate(
            &file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            offset,
            length,
        )?,
        9 => drop(rustix::fs::seek(&file, SeekFrom::Data(offset))?),
        10 => file.sync_data()?,
        11 => {
            let source = File::open(any_path(rng, top))?;
            rustix::fs::copy_file_range(
                source,
                Some(&mut { offset }),
                &file,
                Some(&mut { offset }),
                part.len(),
            )?;
        }
        _ => {
            let mut read = vec![0; part.len()];
            file.read_at(&mut read, offset)?;
            assert!(
                read.iter()
                    .zip(part)
                    .all(|(byte, expected)| *byte == 0 || byte == expected)
            );
        }
    }
    Ok(())
}

#[test]
fn many_threads_neither_deadlock_nor_leak() {
    static DONE: AtomicU64 = AtomicU64::new(0);
    let pool = Pool::mounted();
    let work = |seed: u64, top: PathBuf| {
        let (mut rng, pattern) = (Rng::with_seed(seed), seeded_bytes(0, FILE_BYTES));
        for _ in 0..OPERATIONS {
            let outcome = match rng.u8(..3) {
                0 => change_data(&mut rng, &top, &pattern),
                _ => change_names(&mut rng, &top),
            };
            match outcome {
                Ok(()) => drop(DONE.fetch_add(1, Ordering::Relaxed)),
                Err(error) => assert!(RACES.contains(&error.raw_os_error().unwrap()), "{error}"),
            }
        }
    };
    // Not scoped: after a deadlock, the test must get as far as killing the daemon.
    let start = |seed| {
        let top = pool.scratch.directory(format!("mnt/{}", seed % 2));
        thread::spawn(move || work(seed, top))
    };
    let workers: Vec<_> = (0..THREADS).map(start).collect();
    wait_until("all threads have ended", || {
        workers.iter().all(|worker| worker.is_finished())
    });
    workers
        .into_iter()
        .for_each(|worker| worker.join().unwrap());
    assert!(DONE.load(Ordering::Relaxed) > THREADS * OPERATIONS / 10);

    let before = snapshot(&pool.mnt);
    pool.remount();
    assert!(snapshot(&pool.mnt) == before);
    for top in ["0", "1"] {
        fs::remove_dir_all(pool.mnt.join(top)).unwrap();
    }
    pool.remount();
    let stats = rustix::fs::statvfs(&pool.mnt).unwrap();
    assert_eq!(stats.f_files - stats.f_ffree, 1);
    assert!(
        (stats.f_blocks - stats.f_bfree) * stats.f_frsize <= 2 << 20,
        "more than the namespace is left"
    );
}
