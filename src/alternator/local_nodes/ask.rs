//! One `/localnodes` request to one node.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode};

use super::listing::{self, Listing};
use super::scope::Filter;
use crate::body::collect;
use crate::discovery::Translation;
use crate::endpoint::Endpoint;
use crate::error::describe;
use crate::pause;
use crate::race::{self, REDIAL_DELAY};
use crate::transport::{Connection, Connector};

const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long a node has to answer, once connected.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Question {
    /// The listed nodes take its scheme and port.
    pub(super) node: Endpoint,
    /// A seed is dialled as it was given, without translation.
    pub(super) is_seed: bool,
    pub(super) filter: Filter,
    pub(super) connector: Connector,
    pub(super) translation: Translation,
}

pub(super) struct Reply {
    pub(super) listing: Listing,
    pub(super) peer: Peer,
}

/// The address that answered, and the connection to it.
pub(super) struct Peer {
    address: SocketAddr,
    connection: Connection,
}

impl Question {
    /// The error names the node.
    pub(super) async fn ask(self, mut kept: Option<Peer>) -> Result<Reply, String> {
        let node = self.node.clone();
        let target = if self.is_seed { node } else { self.translation.apply(node) };
        let reply = match kept.take_if(|peer| peer.connection.is_still_open()) {
            Some(peer) => self.ask_again(peer, &target).await,
            None => self.ask_each_address(&target).await,
        };
        reply.map_err(|problem| format!("{target}: {problem}"))
    }

    /// A kept connection may be dead without a sign, so a new one follows if it fails or is late.
    async fn ask_again(&self, kept: Peer, target: &Endpoint) -> Result<Reply, String> {
        let ask = |peer| async move {
            match peer {
                Some(peer) => self.exchange(peer).await,
                None => self.ask_each_address(target).await,
            }
        };
        let reply = race::first_ok([Some(kept), None].into_iter().map(ask), REDIAL_DELAY);
        in_time(reply).await?.map_err(one_message)
    }

    /// The whole exchange is raced, since an address may accept a connection and never answer.
    async fn ask_each_address(&self, target: &Endpoint) -> Result<Reply, String> {
        let cannot_connect = |error| format!("cannot connect: {error}");
        let addresses = self.connector.dialer(target).resolve().await.map_err(cannot_connect)?;
        let ask = |address| async move {
            let dialer = self.connector.dialer(target).at(address);
            let connection = Connection::open(&dialer, self.connector.timeout).await;
            self.exchange(Peer { address, connection: connection.map_err(cannot_connect)? }).await
        };
        race::first_ok(addresses.into_iter().map(ask), REDIAL_DELAY).await.map_err(one_message)
    }

    async fn exchange(&self, mut peer: Peer) -> Result<Reply, String> {
        let body = in_time(self.fetch(&mut peer.connection)).await??;
        let mut listing = listing::parse(&body, &self.node)?;
        // A node always lists itself, unless it is not ready to serve.
        if listing.nodes.is_empty() && self.filter.is_empty() {
            return Err("the list of nodes is empty".to_owned());
        }
        if !peer.address.ip().to_canonical().is_loopback() {
            listing.replace_loopback(&self.node, &self.translation);
        }
        Ok(Reply { listing, peer })
    }

    async fn fetch(&self, connection: &mut Connection) -> Result<Bytes, String> {
        let request = Request::get(self.filter.path()).body(());
        let request = request.map_err(|error| error.to_string())?;
        let head = connection.fetch(request).await.map_err(|error| describe(&error))?;
        match head.status {
            StatusCode::OK => {
                collect(connection, MAX_REPLY_BYTES, |_| {}).await.map_err(|error| describe(&error))
            }
            status if status.is_redirection() => {
                Err(format!("/localnodes answered {status}; redirects are not followed"))
            }
            status => Err(format!("/localnodes answered {status}; is this Alternator's port?")),
        }
    }
}

async fn in_time<T>(reply: impl Future<Output = T>) -> Result<T, String> {
    let late = |_| format!("no whole reply within {REPLY_TIMEOUT:?}");
    pause::timeout(REPLY_TIMEOUT, reply).await.map_err(late)
}

fn one_message(mut problems: Vec<String>) -> String {
    problems.sort();
    problems.dedup();
    problems.join(", and ")
}
