//! Real programs. What each one wrote is checked after a remount, so past the kernel's cache.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use crate::harness::{NOBODY, Pool, Run, Tree, require_root, seeded_bytes, snapshot};

#[test]
fn git_clones_packs_and_checks_for_an_ordinary_user_as_root() {
    require_root();
    let pool = Pool::new(4, 2);
    pool.mount_with("allow_other");
    let tree = Tree::new(1, 300, 64 << 10);
    tree.write(&pool.scratch.directory("origin"));
    pool.shell("mkdir mnt/home && chown -R nobody: origin mnt/home")
        .run()
        .ok();
    let as_nobody = |script: &str| {
        let mut command = pool.shell(script);
        command
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", pool.mnt.join("home"));
        command.uid(NOBODY).gid(NOBODY).run().ok()
    };
    as_nobody(
        "git config --global user.name test; git config --global user.email test@example.org
         git -C origin init -q; git -C origin add .; git -C origin commit -qm first
         git clone -q --no-local origin mnt/home/clone; cd mnt/home/clone
         for n in 1 2 3; do seq $n 1000 > numbers; git add numbers; git commit -qm $n; done
         git gc -q --prune=now",
    );
    pool.unmount();
    pool.mount_with("allow_other");
    let script = "cd mnt/home/clone; git fsck --strict; git status -s; git rev-list --count HEAD";
    assert_eq!(as_nobody(script), "4\n");
    tree.verify(&pool.mnt.join("home/clone"));
}

#[test]
fn sqlite_takes_two_writers_in_wal_mode() {
    let pool = Pool::mounted();
    let sql = |statements: &str| {
        let mut command = Command::new("sqlite3");
        command.args(["-bail", "-cmd", ".timeout 120000"]);
        command.arg(pool.mnt.join("db")).arg(statements).run().ok()
    };
    let schema = "PRAGMA journal_mode=WAL; CREATE TABLE t(writer, data); CREATE INDEX i ON t(data)";
    assert_eq!(sql(schema), "wal\n");
    thread::scope(|scope| {
        for writer in 0..2 {
            let insert = format!("INSERT INTO t VALUES({writer}, randomblob(3000));");
            scope.spawn(move || sql(&insert.repeat(400)));
        }
    });
    pool.remount();
    let checks = "PRAGMA integrity_check; SELECT count(*) FROM t GROUP BY writer";
    assert_eq!(sql(checks), "ok\n400\n400\n");
}

#[test]
fn rsync_keeps_links_acls_and_extended_attributes_as_root() {
    require_root();
    let pool = Pool::mounted();
    Tree::small(1).write(&pool.scratch.directory("source"));
    let oddities = r#"cd source
        echo data > file; ln file hard; ln -s nowhere soft; mkfifo fifo; mknod device c 1 3
        echo data > "$(printf 'not\377text\n.')"; truncate -s 5M sparse
        mkdir shared; chown daemon:daemon shared; chmod 3775 shared; chmod 4755 sparse
        setfacl -m u:nobody:rw file; setfacl -m g:nogroup:rx,d:u:nobody:rwx shared
        echo data > shared/inheritor; touch -d '1950-01-01 12:00:00.123456789' file
        setfattr -n user.empty file; setfattr -n user.note -v 0x00ff shared
        setfattr -h -n trusted.note -v text soft"#;
    pool.shell(oddities).run().ok();
    pool.shell("rsync -aHAX -@-1 source/ mnt/copy/").run().ok();
    pool.remount();
    let dry_run =
        "rsync -aHAX --dry-run --itemize-changes --checksum --delete -@-1 source/ mnt/copy/";
    assert_eq!(pool.shell(dry_run).run().ok(), "");
}

#[test]
fn cp_keeps_the_data_and_holes_of_a_file_written_a_moment_ago() {
    let pool = Pool::mounted();
    let mut expected = vec![0; 24 << 20];
    let file = fs::File::create(pool.mnt.join("original")).unwrap();
    file.set_len(expected.len() as u64).unwrap();
    for (offset, length) in [(5000, 10), (3 << 20, 2 << 20), ((20 << 20) - 1, 70_000)] {
        let data = seeded_bytes(offset as u64, length);
        file.write_all_at(&data, offset as u64).unwrap();
        expected[offset..][..length].copy_from_slice(&data);
    }
    pool.shell("for to in mnt/copy outside; do cp --sparse=auto mnt/original $to; done")
        .run()
        .ok();
    drop(file);
    pool.remount();
    for copy in ["mnt/copy", "outside"].map(|name| pool.scratch.join(name)) {
        assert!(fs::read(&copy).unwrap() == expected, "{copy:?}");
        assert!(
            fs::metadata(&copy).unwrap().blocks() * 512 < 3 << 20,
            "{copy:?}"
        );
    }
}

#[test]
fn qemu_img_converts_and_checks_an_image() {
    let pool = Pool::mounted();
    let raw = fs::File::create(pool.scratch.join("disk.raw")).unwrap();
    raw.set_len(256 << 20).unwrap();
    for piece in 0..24 {
        raw.write_all_at(&seeded_bytes(piece, 700_001), piece * 10_000_019)
            .unwrap();
    }
    let convert = "qemu-img convert -t none -W -O qcow2 disk.raw mnt/disk.qcow2
        qemu-img convert -T none -O raw mnt/disk.qcow2 mnt/back.raw";
    pool.shell(convert).run().ok();
    pool.remount();
    let check = "qemu-img check mnt/disk.qcow2; qemu-img compare disk.raw mnt/disk.qcow2
        cmp disk.raw mnt/back.raw";
    assert!(
        pool.shell(check)
            .run()
            .ok()
            .contains("No errors were found")
    );
}

#[test]
fn twenty_thousand_entries_go_in_one_pass_over_their_listing() {
    let pool = Pool::mounted();
    let directory = pool.scratch.directory("mnt/many");
    for index in 0..20_000 {
        fs::File::create(directory.join(format!("entry {index}"))).unwrap();
    }
    let remove = |entry: std::io::Result<fs::DirEntry>| fs::remove_file(entry?.path());
    let removed: std::io::Result<Vec<()>> = fs::read_dir(&directory).unwrap().map(remove).collect();
    assert_eq!(removed.unwrap().len(), 20_000);
    pool.remount();
    fs::remove_dir(&directory).unwrap();
}

#[test]
fn dbench_runs_with_eight_clients() {
    let pool = Pool::mounted();
    let report = pool.shell("dbench --skip-cleanup -t 6 -D mnt 8").run().ok();
    let complaint = |line: &str| line.contains("ERROR") || line.contains("failed");
    // It takes a semaphore whose id is 0 for an error, and goes on.
    let mut lines = report
        .lines()
        .filter(|line| !line.contains("barrier semaphore"));
    assert!(
        report.contains("Throughput") && !lines.any(complaint),
        "{report}"
    );
    let before = snapshot(&pool.mnt);
    pool.remount();
    assert!(before.len() > 8 && snapshot(&pool.mnt) == before);
}
