//! One `/localnodes` request to one node.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{Request, StatusCode};
use http_body_util::Full;
use tokio::time::timeout;

use super::listing::{self, Listing};
use super::scope::Filter;
use crate::discovery::Translation;
use crate::endpoint::Endpoint;
use crate::error::describe;
use crate::race;
use crate::transport::{Connection, Connector};

const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long a node has to answer, once connected.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long one address of a name may be silent before the next is asked as well.
const NEXT_ADDRESS_DELAY: Duration = Duration::from_millis(250);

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
            Some(peer) => self.exchange(peer, &target).await,
            None => self.ask_each_address(&target).await,
        };
        reply.map_err(|problem| format!("{target}: {problem}"))
    }

    /// The whole exchange is raced, since an address may accept a connection and never answer.
    async fn ask_each_address(&self, target: &Endpoint) -> Result<Reply, String> {
        let cannot_connect = |error| format!("cannot connect: {error}");
        let addresses = self
            .connector
            .environment
            .resolve(target.host(), target.port())
            .await
            .map_err(cannot_connect)?;
        let ask = |address: SocketAddr| async move {
            let dialer = self.connector.dialer(&Endpoint::from_parts(
                target.transport(),
                &address.ip().to_string(),
                address.port(),
            ));
            let connection = dialer.connect(self.connector.timeout).await;
            self.exchange(Peer { address, connection: connection.map_err(cannot_connect)? }, target)
                .await
        };
        let reply = race::first_ok(addresses.into_iter().map(ask), NEXT_ADDRESS_DELAY).await;
        reply.map_err(|mut problems| {
            problems.sort();
            problems.dedup();
            problems.join(", and ")
        })
    }

    async fn exchange(&self, mut peer: Peer, target: &Endpoint) -> Result<Reply, String> {
        let body = timeout(REPLY_TIMEOUT, self.fetch(&mut peer.connection, target)).await;
        let body = body.map_err(|_| format!("no whole reply within {REPLY_TIMEOUT:?}"))??;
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

    async fn fetch(&self, connection: &mut Connection, target: &Endpoint) -> Result<Bytes, String> {
        let request =
            Request::get(self.filter.path()).header(HOST, target.authority()).body(Full::default());
        let request = request.map_err(|error| error.to_string())?;
        let response =
            connection.send(request, false).await.map_err(|failure| describe(&failure.error))?;
        match response.status() {
            StatusCode::OK => connection
                .read(response.into_body(), MAX_REPLY_BYTES)
                .await
                .map_err(|error| describe(&error)),
            status if status.is_redirection() => {
                Err(format!("/localnodes answered {status}; redirects are not followed"))
            }
            status => Err(format!("/localnodes answered {status}; is this Alternator's port?")),
        }
    }
}
