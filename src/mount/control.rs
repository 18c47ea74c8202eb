//! The control channel, by which commands reach a pool's daemon.
//!
//! The daemon listens on an abstract Unix socket, which goes away with it however it ends. Anyone
//! can connect to such a socket or make one, so both ends check the other's user id: the daemon
//! serves only its own user and root, and a command believes only the user who owns the pool.
//! A connection carries one request and one reply.

mod address;
pub mod client;
pub mod message;
pub mod server;

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

/// Who is at the other end. The process id is 0 if it lies in another namespace, which is a value
/// that rustix's form of this call cannot hold.
fn peer(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut length = size_of_val(&peer) as libc::socklen_t;
    let (socket, out) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: `out` points to `length` writable bytes, of the type that this option fills in.
    match unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            out,
            &mut length,
        )
    } {
        0 => Ok(peer),
        _ => Err(io::Error::last_os_error()),
    }
}
