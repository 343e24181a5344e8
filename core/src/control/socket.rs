//! The address of one of the application's sockets.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::net::TcpStream;
use std::os::fd::{FromRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

/// Its peer, or else its own address. `fd` is not negative, and may be any sort of IP or Unix socket.
pub(super) fn describe(fd: RawFd) -> Option<String> {
    // SAFETY: neither is dropped, and they only ask for addresses. That changes nothing, even if the
    // descriptor has been closed or reused meanwhile.
    let both =
        ManuallyDrop::new(unsafe { (TcpStream::from_raw_fd(fd), UnixStream::from_raw_fd(fd)) });
    let (ip, unix) = &*both;
    let peer = ip.peer_addr().ok().map(|it| it.to_string());
    let peer = peer.or_else(|| name(unix.peer_addr().ok()?)).map(|peer| format!("to {peer}"));
    peer.or_else(|| {
        let own = ip.local_addr().ok().map(|it| it.to_string());
        Some(format!("at {}", own.or_else(|| name(unix.local_addr().ok()?))?))
    })
}

fn name(address: SocketAddr) -> Option<String> {
    let Some(bytes) = address.as_abstract_name() else {
        return Some(address.as_pathname()?.display().to_string());
    };
    let text = String::from_iter(bytes.iter().flat_map(|&byte| char::from(byte).escape_default()));
    Some(format!("@\"{text}\""))
}

#[test]
fn a_socket_is_named_by_its_peer_or_else_its_own_address() {
    use std::os::{fd::AsRawFd, unix::net::UnixListener};
    let of = |socket: &dyn AsRawFd| describe(socket.as_raw_fd());
    let udp = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = udp.local_addr().unwrap();
    assert_eq!(of(&udp), Some(format!("at {address}")));
    udp.connect(address).unwrap();
    assert_eq!(of(&udp), Some(format!("to {address}")));

    let name = format!("pwqr-{address}");
    let address = SocketAddr::from_abstract_name(&name).unwrap();
    let listener = UnixListener::bind_addr(&address).unwrap();
    assert_eq!(of(&listener), Some(format!("at @\"{name}\"")));
    assert_eq!(of(&UnixStream::connect_addr(&address).unwrap()), Some(format!("to @\"{name}\"")));
    assert_eq!(of(&UnixStream::pair().unwrap().0), None);
}
