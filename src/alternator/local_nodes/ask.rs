//! Putting one question to the first of several nodes that will answer it.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Request, StatusCode};
use tokio::time::{sleep, timeout};

use super::listing::{self, Listing};
use super::scope::Filter;
use crate::body::collect;
use crate::endpoint::Endpoint;
use crate::error::describe;
use crate::transport::{Connection, Connector};

const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long a contact has to answer, once connected.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

/// The first good listing and who gave it, or what went wrong with each contact.
pub(super) type Answer = Result<(Listing, Contact), String>;

/// A node to ask.
pub(super) struct Contact {
    /// Where to connect.
    pub(super) address: Endpoint,
    /// The seed whose scheme and port the listed nodes take.
    seed: Endpoint,
    /// Kept from the last poll.
    connection: Option<Connection>,
}

pub(super) struct Question {
    pub(super) filter: Filter,
    pub(super) contacts: Vec<Contact>,
    /// How long a contact may be silent before the next is asked as well.
    pub(super) hedge_delay: Duration,
    pub(super) connector: Connector,
}

impl Question {
    pub(super) async fn ask(self) -> Answer {
        let mut waiting = self.contacts.into_iter();
        let mut asked = FuturesUnordered::new();
        let mut problems = Vec::new();
        loop {
            asked.extend(
                waiting.next().map(|contact| contact.answer(&self.filter, &self.connector)),
            );
            tokio::select! {
                biased;
                answer = asked.next() => match answer {
                    Some(Ok(answer)) => return Ok(answer),
                    Some(Err(problem)) => problems.push(problem),
                    None => break,
                },
                () = sleep(self.hedge_delay), if waiting.len() > 0 => {}
            }
        }
        problems.sort();
        Err(problems.join("; "))
    }
}

impl Contact {
    pub(super) fn new(address: Endpoint, seed: &Endpoint) -> Self {
        Self { address, seed: seed.clone(), connection: None }
    }

    async fn answer(mut self, filter: &Filter, connector: &Connector) -> Answer {
        let listing =
            self.fetch(filter, connector).await.and_then(|body| listing::parse(&body, &self.seed));
        match listing {
            // A node always lists itself, unless it is not ready to serve.
            Ok(listing) if listing.nodes.is_empty() && filter.is_empty() => {
                Err(format!("{}: the list of nodes is empty", self.address))
            }
            Ok(listing) => Ok((listing, self)),
            Err(problem) => Err(format!("{}: {problem}", self.address)),
        }
    }

    async fn fetch(&mut self, filter: &Filter, connector: &Connector) -> Result<Bytes, String> {
        let dialer = connector.dialer(&self.address);
        let kept = self.connection.take_if(Connection::is_still_open);
        let connection = self.connection.insert(match kept {
            Some(kept) => kept,
            None => Connection::open(&dialer, connector.timeout)
                .await
                .map_err(|error| format!("cannot connect: {error}"))?,
        });
        let request = Request::get(filter.path()).body(());
        let request = request.map_err(|error| error.to_string())?;
        let exchange = async {
            let head = connection.fetch(request).await.map_err(|error| describe(&error))?;
            match head.status {
                StatusCode::OK => collect(connection, MAX_REPLY_BYTES, |_| {})
                    .await
                    .map_err(|error| describe(&error)),
                status if status.is_redirection() => {
                    Err(format!("/localnodes answered {status}; redirects are not followed"))
                }
                status => Err(format!("/localnodes answered {status}; is this Alternator's port?")),
            }
        };
        timeout(REPLY_TIMEOUT, exchange)
            .await
            .map_err(|_| format!("no whole reply within {REPLY_TIMEOUT:?}"))?
    }
}
