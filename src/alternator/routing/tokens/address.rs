//! Matching the system tables' addresses with those that discovery found.

use std::net::{IpAddr, SocketAddr};

use crate::balance::hash_key;
use crate::endpoint::Endpoint;

/// A node's client-facing address, reduced to a number that does not depend on its spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(pub(crate) u64);

impl Address {
    /// Reads an IP address, with or without a port. `0.0.0.0` names no node.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        if let Ok(socket) = text.parse::<SocketAddr>() {
            return Some(Self::of(socket.ip(), Some(socket.port())));
        }
        let ip: IpAddr = text.split('%').next()?.parse().ok()?;
        (!ip.is_unspecified()).then(|| Self::of(ip, None))
    }

    /// The addresses by which the system tables may know a node. They come from its id, which
    /// address translation leaves as the server listed it.
    pub(crate) fn aliases(node: &Endpoint) -> Option<[Self; 2]> {
        let listed: Endpoint = node.id().parse().ok()?;
        let ip = listed.host().split('%').next()?.parse().ok()?;
        Some([Self::of(ip, None), Self::of(ip, Some(listed.port()))])
    }

    fn of(ip: IpAddr, port: Option<u16>) -> Self {
        Self(hash_key(SocketAddr::new(ip.to_canonical(), port.unwrap_or(0)).to_string().as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_recognised_however_its_address_is_spelt() {
        let is = |node: &str, text| {
            Address::aliases(&node.parse().unwrap())
                .unwrap()
                .contains(&Address::parse(text).unwrap())
        };
        assert!(is("http://[::1]:8000", "0000:0000:0000:0000:0000:0000:0000:0001"));
        assert!(
            is("http://127.0.0.1:8000", "127.0.0.1")
                && is("http://127.0.0.1:8000", "127.0.0.1:8000")
        );
        assert!(
            !is("http://127.0.0.1:8000", "127.0.0.1:8001")
                && !is("http://127.0.0.1:8000", "127.0.0.10")
        );
        assert_eq!(["0.0.0.0", "::", "node"].map(Address::parse), [None; 3]);
    }
}
