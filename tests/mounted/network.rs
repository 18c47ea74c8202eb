//! A pool whose disks are on sshfs, each behind its own SFTP server on a loopback port.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, thread};

use crate::harness::*;

/// One machine with one disk. It takes a single connection, and counts the bytes that cross it.
struct Server {
    export: PathBuf,
    mount_point: PathBuf,
    port: u16,
    sent: Arc<AtomicU64>,
    received: Arc<AtomicU64>,
    session: Option<(Child, TcpStream)>,
}

fn relay(mut from: impl Read, mut to: impl Write, count: &AtomicU64) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while let length @ 1.. = from.read(&mut buffer)? {
        count.fetch_add(length as u64, Relaxed);
        to.write_all(&buffer[..length])?;
    }
    Ok(())
}

impl Server {
    fn mounted(scratch: &Scratch, slot: usize) -> Self {
        let mut server = Self {
            export: scratch.directory(format!("export{slot}")),
            mount_point: scratch.directory(format!("host{slot}")),
            port: 0,
            sent: Arc::default(),
            received: Arc::default(),
            session: None,
        };
        server.start(|port, export, place| {
            let options = format!("directport={port},reconnect,dir_cache=no");
            let source = format!("127.0.0.1:{}", export.display());
            Command::new("sshfs")
                .arg(source)
                .arg(place)
                .args(["-o", &options])
                .run()
                .ok();
        });
        server
    }

    /// Listens until `connect` has made the client connect.
    fn start(&mut self, connect: impl FnOnce(u16, &Path, &Path) + Send) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        self.port = listener.local_addr().unwrap().port();
        let mut sftp = Command::new("/usr/lib/openssh/sftp-server");
        // Nothing asks who is connecting, so it does not run as root.
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(&self.export, Some(NOBODY), Some(NOBODY)).unwrap();
            sftp.uid(NOBODY).gid(NOBODY);
        }
        let sftp = sftp.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut sftp = sftp.expect("sftp-server runs; scripts/test.sh installs it");
        let (requests, replies) = (sftp.stdin.take().unwrap(), sftp.stdout.take().unwrap());
        let (sent, received) = (self.sent.clone(), self.received.clone());
        let socket = thread::scope(|scope| {
            let client = scope.spawn(|| connect(self.port, &self.export, &self.mount_point));
            let mut accepted = None;
            wait_until("sshfs connects", || {
                let gave_up = client.is_finished();
                accepted = listener.accept().ok();
                accepted.is_some() || gave_up
            });
            let (socket, _) = accepted.expect("sshfs connects");
            socket.set_nodelay(true).unwrap();
            let [inward, outward] = [(); 2].map(|()| socket.try_clone().unwrap());
            thread::spawn(move || relay(inward, requests, &received));
            thread::spawn(move || relay(replies, outward, &sent));
            socket
        });
        self.session = Some((sftp, socket));
    }

    fn stop(&mut self) {
        if let Some((mut sftp, socket)) = self.session.take() {
            let _ = socket.shutdown(Shutdown::Both);
            sftp.kill().and_then(|()| sftp.wait()).unwrap();
        }
    }

    fn bring_back(&mut self) {
        self.start(|_, _, place| wait_until("it reconnects", || fs::read_dir(place).is_ok()));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A mounted 4+2 pool. Each disk is a directory inside its server's mount.
fn over_sshfs(lines: &str) -> (Vec<Server>, Pool) {
    let scratch = Scratch::new();
    let servers: Vec<_> = (0..6).map(|slot| Server::mounted(&scratch, slot)).collect();
    let disks = servers.iter().map(|server| server.mount_point.join("disk"));
    let pool = Pool::on(scratch, disks.collect(), 2, lines);
    (servers, pool)
}

#[test]
fn a_server_is_stopped_and_brought_back() {
    let (mut servers, pool) = over_sshfs("");
    let (before, meanwhile) = (Tree::new(1, 16, 4 << 20), Tree::new(2, 8, 256 << 10));
    pool.mount();
    before.write(&pool.mnt);
    pool.remount();

    servers[1].stop();
    before.verify(&pool.mnt);
    meanwhile.write(&pool.mnt);
    pool.sync();
    assert_eq!(pool.wait_for_state("degraded")["redundancy"], 1);

    let stored = servers[1].received.swap(0, Relaxed);
    servers[1].bring_back();
    pool.wait_for_state("healthy");
    let caught_up = servers[1].received.load(Relaxed);
    assert!(
        caught_up < stored / 2,
        "{caught_up} bytes to catch up with, of {stored}"
    );

    pool.unmount();
    [0, 2].into_iter().for_each(|slot| servers[slot].stop());
    pool.mount_with("ro");
    before.verify(&pool.mnt);
    meanwhile.verify(&pool.mnt);
}

/// Bytes that the survivors send, SFTP's own included, for each byte of a data disk rebuilt.
fn rebuild_traffic(code: &str) -> f64 {
    let (servers, pool) = over_sshfs(&format!("code = '{code}'"));
    pool.mount();
    fs::write(pool.mnt.join("file"), seeded_bytes(3, 64 << 20)).unwrap();
    pool.unmount();
    pool.delete_disks(&[1]);
    pool.mount_with("norebuild");
    let sent = || {
        servers
            .iter()
            .map(|it| it.sent.swap(0, Relaxed))
            .sum::<u64>()
    };
    sent();
    let rebuilt = pool.run("rebuild", &["--json"]).exits(0).json()["rebuilt_bytes"].as_f64();
    let (sent, rebuilt) = (sent() as f64, rebuilt.unwrap());
    println!(
        "{code}: {sent} bytes sent for {rebuilt} rebuilt, {:.3} each",
        sent / rebuilt
    );
    sent / rebuilt
}

#[test]
fn half_the_reads_is_half_the_traffic() {
    let (zigzag, rs) = (rebuild_traffic("zigzag"), rebuild_traffic("rs"));
    assert!((2.4..2.75).contains(&zigzag), "{zigzag}");
    assert!((3.9..4.4).contains(&rs), "{rs}");
}
