//! The daemon is killed, or the power is cut, in the middle of synced writes. Then r disks go.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use super::BLOCK;
use super::drive::Ext4;
use super::image::{Image, with_image};
use super::probe::subsets;
use crate::harness::*;

const WRITERS: usize = 3;

/// What one writer did to the image's blocks before the crash.
#[derive(Default)]
struct Overwrites {
    synced: Vec<(usize, Vec<u8>)>,
    /// These may hold their old bytes or their new ones.
    unsynced: Vec<(usize, Vec<u8>)>,
}

/// Overwrites its own share of the blocks, a few for each sync, until that fails.
fn overwrite(image: &Image, writer: usize, seed: u64, syncs: &AtomicUsize) -> Overwrites {
    let (mut random, mut done) = (fastrand::Rng::with_seed(seed), Overwrites::default());
    let (file, mut own) = (image.open_for_writing(), Vec::new());
    own.extend((writer..image.blocks()).step_by(WRITERS));
    syncs.fetch_add(1, Relaxed);
    loop {
        random.shuffle(&mut own);
        let blocks = own[..random.usize(1..6)].iter();
        done.unsynced
            .extend(blocks.map(|&block| (block, seeded_bytes(random.u64(..), BLOCK))));
        let write =
            |(block, bytes): &(usize, Vec<u8>)| file.write_all_at(bytes, (block * BLOCK) as u64);
        let written = done.unsynced.iter().try_for_each(write);
        if written.and_then(|()| file.sync_data()).is_err() {
            return done;
        }
        done.synced.append(&mut done.unsynced);
        syncs.fetch_add(1, Relaxed);
    }
}

/// Makes files by write, fsync, rename and fsync until that fails, and gives those that were made.
fn create_files(directory: &Path, seed: u64) -> Vec<(PathBuf, Vec<u8>)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let create = |index: usize| -> io::Result<_> {
        let (draft, path) = (directory.join("draft"), directory.join(index.to_string()));
        let bytes = seeded_bytes(random.u64(..), random.usize(..300_000));
        let mut file = File::create(&draft)?;
        file.write_all(&bytes).and_then(|()| file.sync_all())?;
        fs::rename(draft, &path)?;
        File::open(directory)?.sync_all()?;
        Ok((path, bytes))
    };
    (0..).map(create).map_while(Result::ok).collect()
}

/// One round of writing, crashing, losing disks, mounting, checking and rebuilding.
fn crash_and_lose(pool: &Pool, image: &mut Image, lost: &[usize], crash: impl FnOnce(i32)) {
    eprintln!("crashing, then losing disks {lost:?}");
    let (seed, wanted) = (image.random.u64(..1 << 60), image.random.usize(20..80));
    let (directory, syncs) = (pool.mnt.join(seed.to_string()), AtomicUsize::new(0));
    fs::create_dir(&directory).unwrap();
    let pid = pool.pid();
    let (overwrites, files) = thread::scope(|scope| {
        let (image, syncs) = (&*image, &syncs);
        let start = |it| scope.spawn(move || overwrite(image, it, seed + it as u64, syncs));
        let writers: Vec<_> = (0..WRITERS).map(start).collect();
        let creator = scope.spawn(|| create_files(&directory, seed));
        if seed % 2 == 0 {
            // Keeps checkpoints going, so that some crashes find blocks half way to their places.
            scope.spawn(|| while zigzagfs(&["sync"]).arg(&pool.mnt).run().code == Some(0) {});
        }
        let has_ended = || creator.is_finished() || writers.iter().any(|it| it.is_finished());
        wait_until("enough writes are synced", || {
            syncs.load(Relaxed) >= wanted || has_ended()
        });
        let failed_early = has_ended();
        crash(pid);
        assert!(!failed_early, "a write failed before the crash");
        let overwrites: Vec<_> = writers.into_iter().map(|it| it.join().unwrap()).collect();
        (overwrites, creator.join().unwrap())
    });

    pool.delete_disks(lost);
    pool.mount_with("norebuild");
    for Overwrites { synced, unsynced } in overwrites {
        let has_landed =
            |(block, bytes): &(usize, Vec<u8>)| image.read(*block..block + 1).unwrap() == *bytes;
        let landed: Vec<_> = unsynced.into_iter().filter(has_landed).collect();
        for (block, bytes) in synced.into_iter().chain(landed) {
            image.expect(block * BLOCK, &bytes);
        }
    }
    image.verify();
    for (path, bytes) in files {
        assert!(fs::read(&path).unwrap() == bytes, "{path:?} is wrong");
    }
    fs::remove_dir_all(directory).unwrap();
    pool.rebuild();
}

fn kill(pid: i32) {
    signal(pid, Signal::KILL);
    wait_until("the daemon is dead", || !is_running(pid));
}

#[test]
fn nothing_synced_is_lost_to_sigkill_and_any_two_disks() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "norebuild", 8);
    for lost in subsets(6, 2) {
        crash_and_lose(&pool, &mut image, &lost, kill);
    }
    pool.assert_whole(|| image.verify());
}

#[test]
fn nothing_synced_is_lost_to_sigkill_and_three_rotated_disks() {
    let pool = Pool::with(4, 3, "layout = \"rotate\"\nsub_symbol_size = \"8K\"");
    let (pool, mut image) = with_image(pool, "norebuild", 8);
    for lost in [&[0, 1, 2][..], &[], &[4, 5, 6], &[3], &[0, 3, 5]] {
        crash_and_lose(&pool, &mut image, lost, kill);
    }
    pool.assert_whole(|| image.verify());
}

/// Stops the daemon first, so that it cannot ride out the drives going one after another.
fn cut_power(pid: i32, drives: &[Ext4]) {
    signal(pid, Signal::STOP);
    let canary = |drive: &Ext4| drive.place.join("canary");
    for drive in drives {
        fs::File::create_new(canary(drive))
            .and_then(|mut file| file.write_all(b"never synced"))
            .unwrap();
        drive.cut_power();
    }
    kill(pid);
    let mut lost_canaries = 0;
    for drive in drives {
        drive.unmount();
        drive.mount();
        lost_canaries += usize::from(fs::read(canary(drive)).unwrap_or_default().is_empty());
        let _ = fs::remove_file(canary(drive));
    }
    assert!(lost_canaries > 0, "the cut lost no unsynced write");
}

#[test]
fn nothing_synced_is_lost_to_a_power_cut_and_two_disks_as_root() {
    with_private_mounts(|| {
        let scratch = Scratch::new();
        let drive = |slot| Ext4::mounted(&scratch, &format!("drive{slot}"), 96);
        let drives: Vec<_> = (0..6).map(drive).collect();
        let disks = drives.iter().map(|it| it.place.join("disk")).collect();
        let (pool, mut image) = with_image(Pool::on(scratch, disks, 2, ""), "norebuild", 8);
        for lost in [&[0, 1][..], &[4, 5], &[], &[2, 4], &[3, 5], &[1, 3]] {
            crash_and_lose(&pool, &mut image, lost, |pid| cut_power(pid, &drives));
        }
        pool.assert_whole(|| image.verify());
    });
}
