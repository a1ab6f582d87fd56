//! TCP-MD5 (RFC 2385). Without it, any local user could take the sidecar's place.
//!
//! No safe binding offers this socket option, so this takes `unsafe`.
#![allow(unsafe_code)]

use std::{io, net::IpAddr, os::fd::AsRawFd};

use tokio::net::TcpSocket;

/// The layout of `struct tcp_md5sig`: a socket address, four bytes of flags and key length, an
/// interface index, and the key.
const KEY_LENGTH_AT: usize = 130;
const KEY_AT: usize = 136;
const LONGEST_KEY: usize = 80;

/// Makes a socket sign what it sends to `peer`, and drop what comes from there unsigned.
pub fn sign(socket: &TcpSocket, peer: IpAddr, key: &str) -> io::Result<()> {
    let mut option = [0_u8; KEY_AT + LONGEST_KEY];
    let family = match peer {
        IpAddr::V4(v4) => {
            option[4..8].copy_from_slice(&v4.octets());
            libc::AF_INET
        }
        IpAddr::V6(v6) => {
            option[8..24].copy_from_slice(&v6.octets());
            libc::AF_INET6
        }
    };
    option[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    option[KEY_LENGTH_AT..][..2].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    let room = option[KEY_AT..]
        .get_mut(..key.len())
        .ok_or_else(|| io::Error::other("the password is longer than 80 bytes"))?;
    room.copy_from_slice(key.as_bytes());
    // SAFETY: the kernel only reads `option`, within the length given, and the socket is open.
    let outcome = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_MD5SIG,
            option.as_ptr().cast(),
            option.len() as libc::socklen_t,
        )
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A fresh key, of letters and digits only.
pub fn new_password() -> anyhow::Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("cannot make a password: {error}"))?;
    Ok(format!("{:032x}", u128::from_ne_bytes(bytes)))
}
