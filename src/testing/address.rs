//! Loopback addresses that stay reserved while nothing listens on them.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use socket2::{Domain, SockRef, Socket, Type};

/// Large enough that a burst of connections does not wait for a retransmitted SYN.
const BACKLOG: i32 = 1024;

/// Where a cluster's nodes listen.
#[derive(Clone, Copy)]
pub(super) enum Network {
    /// Hosts of 127.a.b.0/24 with one port, like a real cluster.
    Subnet { a: u8, b: u8, port: u16 },
    /// Ports of 127.0.0.1.
    Localhost,
}

impl Network {
    /// Claims a fresh subnet and reserves its first host, which settles the port.
    pub fn claim_subnet() -> io::Result<(Self, Reservation)> {
        // A random start keeps processes apart; the counter keeps one process's clusters apart.
        static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..1 << 16).into());
        let subnet = NEXT.fetch_add(1, Ordering::Relaxed) % (254 * 256) + 256;
        let [_, _, a, b] = subnet.to_be_bytes();
        let first = Reservation::new(([127, a, b, 1], 0).into())?;
        let port = first.address.port();
        Ok((Self::Subnet { a, b, port }, first))
    }

    pub fn reserve(self, index: usize) -> io::Result<Reservation> {
        Reservation::new(match self {
            Self::Localhost => (Ipv4Addr::LOCALHOST, 0).into(),
            Self::Subnet { a, b, port } => match u8::try_from(index + 1) {
                Ok(host @ ..=254) => ([127, a, b, host], port).into(),
                _ => return Err(io::Error::other("a cluster's subnet holds only 254 nodes")),
            },
        })
    }

    /// How `/localnodes` and the system tables write an address.
    pub fn display_address(self, address: SocketAddr) -> String {
        match self {
            Self::Subnet { .. } => address.ip().to_string(),
            Self::Localhost => address.to_string(),
        }
    }
}

/// Keeps the system from handing an address to anyone else.
///
/// It holds a connection to the address. A socket that is merely bound would reserve it too, but
/// BSD kernels drop connection attempts to such a socket instead of refusing them.
pub(super) struct Reservation {
    pub address: SocketAddr,
    _ends: [TcpStream; 2],
}

impl Reservation {
    fn new(address: SocketAddr) -> io::Result<Self> {
        let listener = listen(address)?;
        let address = listener.local_addr()?;
        let near = TcpStream::connect(address)?;
        loop {
            // A client of the address's previous owner may get in first.
            let (far, peer) = listener.accept()?;
            if peer == near.local_addr()? {
                stop_listening(SockRef::from(&listener));
                return Ok(Self { address, _ends: [near, far] });
            }
        }
    }

    pub fn listen(&self) -> io::Result<Listener> {
        let listener = listen(self.address)?;
        listener.set_nonblocking(true)?;
        tokio::net::TcpListener::from_std(listener).map(Listener)
    }
}

/// Dropping it makes its address refuse connections, and lets another listener take the address.
pub(super) struct Listener(tokio::net::TcpListener);

impl Listener {
    pub async fn accept(&self) -> io::Result<tokio::net::TcpStream> {
        Ok(self.0.accept().await?.0)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        stop_listening(SockRef::from(&self.0));
    }
}

/// Closing a listener is not enough. While any thread starts a child process, the child holds a
/// copy of every socket, and the copy goes on listening.
fn stop_listening(listener: SockRef<'_>) {
    // Only Linux can shut a listener down. Elsewhere this fails, and closing has to do.
    let _ = listener.shutdown(Shutdown::Both);
}

fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket
        .bind(&address.into())
        .and_then(|()| socket.listen(BACKLOG))
        .map_err(|e| io::Error::new(e.kind(), format!("cannot listen on {address}: {e}")))?;
    Ok(socket.into())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_copy_of_a_dropped_listener_does_not_keep_its_address() {
        let reservation = Network::Localhost.reserve(0).unwrap();
        let listener = reservation.listen().unwrap();
        let _held_by_a_child = SockRef::from(&listener.0).try_clone().unwrap();
        drop(listener);

        let refusal = TcpStream::connect(reservation.address).unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::ConnectionRefused);
        reservation.listen().unwrap();
    }
}
