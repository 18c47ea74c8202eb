//! A volume that fails for a while, is read-only, or has blocks beyond repair.

use std::path::PathBuf;
use std::thread;

use super::*;
use crate::array::BlockAddr;

fn damage(rig: &Rig, at: BlockAddr) {
    rig.volume.state().damaged.insert(at..at + 1);
}

fn damaged_files(rig: &Rig) -> Vec<PathBuf> {
    rig.fs.damaged_files().unwrap()
}

#[test]
fn nothing_is_lost_wherever_in_a_sync_the_volume_fails() {
    for calls in 0.. {
        let rig = Rig::with_stripes(64, 1000);
        rig.file("old", &noise(1, MIB));
        rig.fs.sync().unwrap();
        rig.fs.unlink(ROOT, b"old").unwrap();
        let files: Vec<_> = (0..400)
            .map(|index| rig.file(&index.to_string(), &noise(index, 10)))
            .collect();
        rig.volume.state().calls_left = Some(calls);
        if rig.fs.sync().is_ok() {
            return assert!(calls > 10);
        }
        assert_refused(rig.fs.write(files[0], 1 << 20, b"refused"), Errno::IO);
        rig.volume.state().calls_left = None;
        rig.fs.tick().unwrap();
        rig.fs.check().unwrap();
        rig.fs.sync().unwrap();
        let after = rig.after_crash();
        (0..)
            .zip(files)
            .for_each(|(index, file)| assert_eq!(after.contents(file), noise(index, 10)));
    }
}

#[test]
fn threads_work_on_through_outages() {
    let volume = Rig::with_stripes(64, 1 << 20).volume;
    let options = Options {
        cache_bytes: 64 << 10,
        ..Options::default()
    };
    let rig = &Rig {
        fs: Fs::open(volume.clone(), options).unwrap(),
        volume,
    };
    fn insist<T>(operation: impl Fn() -> Result<T>) -> T {
        loop {
            match operation() {
                Ok(value) => return value,
                failed => assert_refused(failed.map(drop), Errno::IO),
            }
        }
    }
    let work = |worker: u64| {
        for round in 0..150 {
            let (name, data) = (format!("{worker} {round}"), noise(round, 4096));
            let file = insist(|| {
                rig.fs
                    .create(ROOT, name.as_bytes(), &NewNode::new(Kind::File, 0))
            })
            .ino;
            insist(|| rig.fs.write(file, 0, &data));
            insist(|| rig.fs.fsync());
            insist(|| {
                rig.fs.rename(
                    (ROOT, name.as_bytes()),
                    (ROOT, &[b'a' + worker as u8]),
                    Rename::Replace,
                )
            });
        }
    };
    thread::scope(|scope| {
        let workers = [0, 1, 2, 3].map(|worker| scope.spawn(move || work(worker)));
        while !workers.iter().all(|worker| worker.is_finished()) {
            for (calls_left, micros) in [(Some(0), 100), (None, 3000)] {
                rig.volume.state().calls_left = calls_left;
                thread::sleep(std::time::Duration::from_micros(micros));
            }
        }
    });
    rig.fs.sync().unwrap();
    rig.fs.check().unwrap();
    let after = rig.after_crash();
    assert_eq!(after.fs.store.totals().inodes, 5);
    assert!(after.contents(after.fs.lookup(ROOT, b"d").unwrap().ino) == noise(149, 4096));
}

#[test]
fn a_filesystem_on_a_dead_volume_can_be_dropped() {
    let rig = Rig::new();
    rig.file("file", b"data");
    rig.volume.state().calls_left = Some(0);
    assert_refused(rig.fs.close(), Errno::IO);
    assert_refused(
        Fs::open(rig.volume.clone(), Options::default()).map(drop),
        Errno::IO,
    );
}

#[test]
fn a_read_only_volume_opens_after_a_crash_and_is_never_written() {
    let rig = Rig::new();
    let file = rig.file("file", b"data");
    rig.fs
        .create_unnamed(ROOT, &NewNode::new(Kind::File, 0))
        .unwrap();
    rig.fs.sync().unwrap();
    let volume = rig.volume.after_crash(0);
    volume.state().read_only = true;
    let rig = Rig::open(volume);
    assert_eq!(rig.contents(file), b"data");
    assert_refused(rig.fs.write(file, 0, b"x"), Errno::ROFS);
    assert_refused(rig.fs.unlink(ROOT, b"file"), Errno::ROFS);
    damage(&rig, rig.extents(file)[0].at);
    assert_eq!(damaged_files(&rig), [PathBuf::from("/file")]);
    rig.fs.tick().unwrap();
    rig.fs.close().unwrap();
}

#[test]
fn a_volume_without_our_format_is_refused_by_name() {
    let open = |volume| Fs::open(volume, Options::default()).map(drop).unwrap_err();
    assert!(matches!(
        open(MemoryVolume::new(64, 10)),
        Error::Unformatted
    ));
    let volume = Rig::new().volume;
    let mut header = [0; BLOCK_BYTES];
    volume.read(BlockAddr(0), &mut header).unwrap();
    header[11] = 9;
    volume
        .write(BlockAddr(0), &header, crate::array::Class::Metadata)
        .unwrap();
    assert!(matches!(open(volume), Error::Version(9)));
}

#[test]
fn damaged_files_are_named_and_can_be_deleted_truncated_or_overwritten() {
    let rig = Rig::new();
    let directory = rig.make(
        rig.make(ROOT, "outer", Kind::Directory),
        "inner",
        Kind::Directory,
    );
    let files = ["cut", "deleted", "rewritten"].map(|name| rig.file(name, &noise(1, 10_000)));
    rig.file("sound", b"data");
    rig.fs.link(files[0], directory, b"alias").unwrap();
    files
        .iter()
        .for_each(|file| damage(&rig, rig.extents(*file)[0].at + 2));
    let expected = ["/cut", "/deleted", "/outer/inner/alias", "/rewritten"].map(PathBuf::from);
    assert_eq!(damaged_files(&rig), expected);
    assert_eq!(rig.fs.read(files[0], 0, &mut [0; 8192]).unwrap(), 8192);
    assert_refused(rig.fs.read(files[0], 8192, &mut [0; 1]), Errno::IO);
    assert_refused(rig.fs.write(files[0], 9000, b"part"), Errno::IO);
    rig.truncate(files[0], 8000);
    rig.fs.unlink(ROOT, b"deleted").unwrap();
    rig.write(files[2], 0, &noise(2, 10_000));
    assert!(damaged_files(&rig).is_empty() && rig.volume.damaged().is_empty());
    rig.fs.check().unwrap();
}

#[test]
fn damage_to_reserved_blocks_is_healed() {
    let rig = Rig::new();
    let file = rig.file("file", &noise(1, 8192));
    damage(&rig, rig.extents(file)[0].at);
    rig.fs
        .fallocate(file, 0..BLOCK, Fallocate::ZeroRange, true)
        .unwrap();
    assert!(damaged_files(&rig).is_empty() && rig.volume.damaged().is_empty());
    assert_eq!(rig.contents(file)[4096..], noise(1, 8192)[4096..]);
}

#[test]
fn damage_to_the_namespace_is_marked_only_if_it_hits_a_page_in_use() {
    let rig = Rig::new();
    let files: Vec<_> = (0..500)
        .map(|index| rig.make(ROOT, &index.to_string(), Kind::File))
        .collect();
    rig.fs.sync().unwrap();
    let (mut healed, mut partly_readable) = (0, 0);
    for block in 0..60 {
        let volume = rig.volume.after_crash(0);
        let hit = Rig {
            fs: Fs::open(volume.clone(), Options::default()).unwrap(),
            volume,
        };
        damage(&hit, BlockAddr(block));
        let listed = damaged_files(&hit);
        let readable = files
            .iter()
            .filter(|file| hit.fs.getattr(**file).is_ok())
            .count();
        if listed.is_empty() {
            assert!(hit.volume.damaged().is_empty());
            hit.fs.check().unwrap();
            healed += 1;
        } else {
            assert_eq!(listed, [PathBuf::from(damage::NAMESPACE_MARKER)]);
            partly_readable += usize::from((1..files.len()).contains(&readable));
        }
    }
    assert!(
        healed > 0 && partly_readable > 0,
        "{healed}, {partly_readable}"
    );
}

#[test]
fn files_can_be_read_while_the_volume_takes_no_writes() {
    let rig = Rig::with_stripes(64, 1000);
    let file = rig.file("old", &noise(1, 5000));
    rig.fs.sync().unwrap();
    rig.fs
        .create(ROOT, b"new", &NewNode::new(Kind::File, 0))
        .unwrap();
    rig.volume.state().is_wedged = true;
    assert!(rig.fs.sync().is_err());
    assert_eq!(rig.contents(file), noise(1, 5000));
    assert_refused(rig.fs.lookup(ROOT, b"absent").map(drop), Errno::NOENT);
    rig.volume.state().is_wedged = false;
    rig.fs.sync().unwrap();
    rig.after_crash().fs.lookup(ROOT, b"new").unwrap();
}
