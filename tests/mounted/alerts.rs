//! The event hook.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::harness::*;

/// Appends a line for each event. `sh` is given a script file, so nothing is parsed as a command.
const SCRIPT: &str = r#"printf '%s|%s|%s|%s\n' "$ZIGZAGFS_EVENT" "$ZIGZAGFS_DISKS" \
    "$ZIGZAGFS_POOL" "$ZIGZAGFS_MESSAGE" >>events"#;

fn with_hook(names: &[&str], parity: usize) -> Pool {
    let scratch = Scratch::new();
    fs::write(scratch.join("alert.sh"), SCRIPT).unwrap();
    let disks = names.iter().map(|name| scratch.join(name)).collect();
    Pool::on(scratch, disks, parity, "hook = ['sh', 'alert.sh']")
}

fn events(pool: &Pool) -> String {
    fs::read_to_string(pool.scratch.join("events")).unwrap_or_default()
}

#[track_caller]
fn wait_for_event(pool: &Pool, name: &str) {
    wait_until(name, || events(pool).contains(&format!("{name}|")));
}

#[test]
fn the_hook_hears_of_loss_rebuild_and_failure() {
    let odd = "$(touch ran); `touch ran`\n'x";
    let pool = with_hook(&["d0", odd, "d2", "d3"], 1);
    pool.mount();
    Tree::small(1).write(&pool.mnt);
    pool.sync();
    pool.delete_disks(&[1]);
    wait_for_event(&pool, "rebuild_finished");
    let (disk, file, told) = (pool.disks[1].display(), pool.file.display(), events(&pool));
    let disk = disk.to_string().replace('\n', "\\n");
    assert_eq!(told.lines().count(), 3, "{told}");
    for (line, name) in told
        .lines()
        .zip(["disk_lost", "rebuild_started", "rebuild_finished"])
    {
        assert!(
            line.starts_with(&format!("{name}|{disk}|{file}|")),
            "{told}"
        );
        assert!(pool.log().contains(name));
    }
    assert!(!pool.scratch.join("ran").exists());

    let away = |slot: usize| pool.scratch.join(format!("away{slot}"));
    (2..4).for_each(|slot| fs::rename(&pool.disks[slot], away(slot)).unwrap());
    wait_for_event(&pool, "pool_failed");
    assert_eq!(
        pool.run("status", &["--json"]).exits(3).json()["state"],
        "failed"
    );
    (2..4).for_each(|slot| fs::rename(away(slot), &pool.disks[slot]).unwrap());
    wait_for_event(&pool, "pool_resumed");
}

#[test]
fn the_hook_hears_of_a_disk_that_is_gone_at_mount() {
    let pool = with_hook(&["d0", "d1", "d2"], 1);
    pool.delete_disks(&[0]);
    pool.mount_with("norebuild");
    wait_for_event(&pool, "disk_lost");
}

#[test]
fn damage_reaches_the_hook_and_every_report() {
    let pool = with_hook(&["d0", "d1", "d2"], 1);
    pool.mount();
    let (name, contents) = ("odd\n\u{1b}name", seeded_bytes(2, 1 << 20));
    fs::write(pool.mnt.join(name), &contents).unwrap();
    pool.unmount();
    // Data is stored verbatim. Spoil one block, and the same place on the other disks.
    let block = &contents[512 << 10..][..4096];
    let mut segments = pool.disks[..2]
        .iter()
        .flat_map(|disk| fs::read_dir(disk).unwrap());
    let found = segments.find_map(|entry| {
        let entry = entry.unwrap();
        let index = fs::read(entry.path())
            .unwrap()
            .chunks(4096)
            .position(|it| it == block)?;
        Some((entry.file_name(), index as u64 * 4096))
    });
    let (segment, offset) = found.expect("the block is on a data disk");
    for disk in &pool.disks {
        let file = fs::File::options()
            .write(true)
            .open(disk.join(&segment))
            .unwrap();
        file.write_all_at(b"rot", offset).unwrap();
    }

    let listed = serde_json::json!([format!("/{name}")]);
    assert_eq!(
        pool.run("scrub", &["--json"]).exits(3).json()["damaged_files"],
        listed
    );
    assert!(events(&pool).contains("damage_found|") && events(&pool).contains("scrub_finished|"));
    assert_eq!(
        pool.run("status", &["--json"]).exits(3).json()["damaged_files"],
        listed
    );
    pool.mount();
    let page = pool.run("status", &[]).exits(3).stdout;
    assert!(page.contains(r"damage: /odd\n\u{1b}name"), "{page}");
    fs::remove_file(pool.mnt.join(name)).unwrap();
    pool.run("scrub", &[]).ok();
    pool.run("status", &[]).ok();
}

#[test]
fn a_broken_hook_is_reported_and_stops_nothing() {
    for line in ["hook = './absent'", "hook = 'no-such-program'"] {
        let pool = Pool::with(2, 1, line);
        let warning = pool.try_mount("rw").exits(0).stderr;
        assert!(
            warning.contains("is missing or not executable"),
            "{warning}"
        );
        pool.run("scrub", &[]).ok();
        wait_until("the failure is logged", || {
            pool.log().contains("failed on scrub_finished")
        });
    }
    let pool = Pool::with(2, 1, "hook = 'true'");
    assert_eq!(pool.try_mount("rw").exits(0).stderr, "");
}
