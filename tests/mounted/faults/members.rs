//! Disks that go away, come back, change places, or are not what their path says.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::backing::{copy_all, files_of};
use super::drive::{Ext4, pool_with_disk_at};
use super::image::{Image, with_image};
use super::probe::number;
use super::{BLOCK, MIB};
use crate::harness::*;

#[test]
fn an_old_copy_of_a_disk_never_serves_old_data() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "norebuild", 8);
    let copy = pool.scratch.join("copy");
    for (slot, is_offline) in [(1, true), (4, true), (0, false), (5, false)] {
        // A copy of a mounted disk is only whole while the disk is quiet.
        pool.unmount();
        pool.mount_with("norebuild");
        copy_all(&pool.disks[slot], &copy);
        image.overwrite((0..image.blocks()).step_by(7));
        if is_offline {
            pool.unmount();
        }
        pool.delete_disks(&[slot]);
        fs::rename(&copy, &pool.disks[slot]).unwrap();
        if is_offline {
            // With two others gone, the old copy would be needed.
            pool.move_away(&[2, 3]);
            pool.try_mount("ro").refused("has failed");
            pool.move_back(&[2, 3]);
            pool.without(&[2], || image.verify());
            pool.mount_with("norebuild");
        }
        pool.wait_for_disk(slot, "stale");
        image.verify();
        pool.rebuild();
    }
    pool.assert_whole(|| image.verify());
}

#[test]
fn an_old_copy_written_over_a_live_disks_files_is_noticed() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "defaults", 8);
    let copy = pool.scratch.join("copy");
    pool.remount();
    copy_all(&pool.disks[1], &copy);
    image.overwrite((0..image.blocks()).step_by(7));
    pool.remount();
    pool.heals_from(|| copy_all(&copy.join("."), &pool.disks[1]));
    pool.assert_whole(|| image.verify());
}

#[test]
fn a_disk_that_was_briefly_away_gets_only_what_changed() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "norebuild", 64);
    // Of its 33 stripes: two overwritten, one or two new, and the namespace's.
    let assert_little = |report: Value| {
        let stripes = number(&report["rebuilt_bytes"]) / (512 << 10);
        assert!((3..=6).contains(&stripes), "{report}");
    };
    let mut extras = Vec::new();
    for slot in [1, 5] {
        pool.move_away(&[slot]);
        image.overwrite([130, image.blocks() - 900]);
        extras.push(Image::create(&pool, &format!("extra{slot}"), 2 * MIB));
        assert_eq!(pool.status()["state"], "degraded");
        if slot == 1 {
            pool.move_back(&[slot]);
            assert_little(pool.rebuild());
        } else {
            pool.unmount();
            pool.move_back(&[slot]);
            assert_little(pool.heals_from(|| pool.mount()));
        }
    }
    pool.assert_whole(|| extras.iter().chain([&image]).for_each(Image::verify));
}

fn swap(pool: &Pool, a: usize, b: usize) {
    let (here, flags) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
    rustix::fs::renameat_with(here, &pool.disks[a], here, &pool.disks[b], flags).unwrap();
}

#[test]
fn disks_that_change_paths_still_work() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "defaults", 32);
    pool.unmount();
    for (a, b) in [(0, 5), (1, 2), (3, 4)] {
        swap(&pool, a, b);
    }
    pool.mount();
    let status = pool.status();
    assert_eq!(status["state"], "healthy");
    assert_eq!(status["last_rebuild"], Value::Null);
    assert_eq!(status["disks"][0]["path"], pool.disks[5].to_str().unwrap());
    image.verify();

    let report = pool.heals_from(|| {
        swap(&pool, 0, 1);
        image.overwrite([7]);
    });
    assert!(number(&report["rebuilt_bytes"]) <= 4 << 20, "{report}");

    // So many at once fail the pool for a moment.
    image.scribble(20);
    pool.move_away(&[0, 1, 2, 3]);
    pool.wait_for_state("failed");
    for slot in 0..4 {
        fs::rename(pool.away_path(slot), &pool.disks[(slot + 1) % 4]).unwrap();
    }
    let status = pool.wait_for_state("healthy");
    assert_eq!(status["disks"][1]["path"], pool.disks[3].to_str().unwrap());
    image.scribble(20);
    pool.assert_whole(|| image.verify());
}

/// Puts a copy of `stranger` at disk 1's path, and has the pool do all it can to be whole again.
#[track_caller]
fn assert_left_untouched(pool: &Pool, image: &mut Image, stranger: &Path, named_as: &str) {
    let place = &pool.disks[1];
    pool.move_away(&[1]);
    copy_all(stranger, place);
    let before = snapshot(place);
    pool.mount();
    image.scribble(20);
    for command in ["rebuild", "scrub"] {
        let _ = pool.run(command, &[]).exits(3);
    }
    assert_eq!(pool.status()["disks"][1]["state"], "foreign");
    let page = pool.run("status", &[]).exits(1).stdout;
    assert!(page.contains(named_as), "{page}");
    assert!(page.contains(place.to_str().unwrap()), "{page}");
    image.verify();
    pool.unmount();
    assert_eq!(snapshot(place), before);
    pool.delete_disks(&[1]);
    pool.move_back(&[1]);
    pool.rebuild();
}

#[test]
fn a_stranger_at_a_disks_path_is_named_and_left_untouched() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "defaults", 4);
    let (other, _) = with_image(Pool::new(4, 2), "defaults", 4);
    [&pool, &other].into_iter().for_each(Pool::unmount);
    let documents = pool.scratch.directory("documents");
    fs::write(documents.join("letter"), "Dear all").unwrap();
    for (stranger, named_as) in [
        (&other.disks[1], "another pool"),
        (&pool.disks[0], "a copy of disk 0"),
        (&pool.disks[4], "a copy of disk 4"),
        (&documents, "unknown files"),
    ] {
        assert_left_untouched(&pool, &mut image, stranger, named_as);
    }
    pool.mount();
    pool.assert_whole(|| image.verify());
}

#[test]
fn a_disk_of_a_twin_pool_that_went_its_own_way_is_left_untouched() {
    // The twin is opened less often than the pool, or more often.
    for (openings, twin_openings) in [(3, 1), (1, 3)] {
        let (pool, mut image) = with_image(Pool::new(4, 2), "defaults", 4);
        pool.unmount();
        let twin = Pool::new(4, 2);
        twin.delete_disks(&[0, 1, 2, 3, 4, 5]);
        for (disk, copy) in pool.disks.iter().zip(&twin.disks) {
            copy_all(disk, copy);
        }
        for (pool, openings) in [(&pool, openings), (&twin, twin_openings)] {
            for opening in 0..openings {
                pool.mount();
                Image::create(pool, &format!("{opening} of {openings}"), BLOCK);
                pool.unmount();
            }
        }
        assert_left_untouched(&pool, &mut image, &twin.disks[1], "written apart");
    }
}

#[test]
fn nothing_is_written_where_a_drive_was_unmounted_as_root() {
    // The disk is the top of its drive, or a directory in it.
    for disk in ["drive", "drive/pool/disk"] {
        with_private_mounts(|| {
            let scratch = Scratch::new();
            let (drive, path) = (Ext4::mounted(&scratch, "drive", 64), scratch.join(disk));
            let pool = pool_with_disk_at(scratch, 2, path, "");
            let (pool, mut image) = with_image(pool, "defaults", 32);
            let mut umount = Command::new("umount");
            umount.arg("--lazy").arg(&drive.place).run().ok();
            for _ in ["live", "after a remount"] {
                image.overwrite([300]);
                pool.wait_for_disk(2, "unmounted");
                let _ = pool.run("rebuild", &[]).exits(3);
                image.verify();
                pool.remount();
                assert_eq!(files_of(&drive.place), [""; 0].map(Path::new));
            }
            let report = pool.heals_from(|| drive.mount());
            assert!(number(&report["rebuilt_bytes"]) <= 2 << 20, "{report}");
            assert_eq!(pool.scrub(), 0);
            pool.unmount();
            pool.without(&[0, 4], || image.verify());
        });
    }
}

#[test]
fn with_more_than_r_disks_away_the_pool_waits_and_then_resumes() {
    let (pool, mut image) = with_image(Pool::new(4, 2), "defaults", 16);
    let (pid, mut trees) = (pool.pid(), Vec::new());
    for (seed, away) in [(1, &[0, 2, 5][..]), (2, &[0, 1, 2, 3, 4, 5])] {
        // Some writes are in the journals, and others have only been accepted.
        image.scribble(50);
        trees.push(Tree::small(seed));
        trees.last().unwrap().write(&pool.mnt);
        pool.move_away(away);
        pool.wait_for_state("failed");
        image.assert_unreadable(0);
        assert!(image.open_for_writing().sync_all().is_err());
        for command in ["status", "rebuild", "scrub"] {
            let _ = pool.run(command, &[]).exits(3);
        }
        assert!(away.iter().all(|&slot| !pool.disks[slot].exists()));
        pool.move_back(away);
        pool.wait_for_state("healthy");
        assert_eq!(pool.pid(), pid);
        image.verify();
        wait_until("names can be made again", || {
            fs::create_dir(pool.mnt.join(format!("after{seed}"))).is_ok()
        });
        pool.sync();
    }
    pool.assert_whole(|| {
        image.verify();
        trees.iter().for_each(|tree| tree.verify(&pool.mnt));
    });
}
