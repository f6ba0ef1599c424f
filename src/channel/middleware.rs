//! Balancing over a reqwest client of the user's.

use std::future::pending;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::Extensions;
use reqwest::{Body, ResponseBuilderExt, Url};
use reqwest_middleware::{Middleware, Next};
use tokio::sync::{mpsc, oneshot};

use super::layer::{BalanceLayer, ErrorTest};
use crate::body::boxed;
use crate::call::RequestOptions;
use crate::error::{BoxError, Error};
use crate::transport::{
    Carrier, Delegate, DelegatedReply, RequestBody, Sending, StackError, causes,
};

/// A `reqwest-middleware` that balances the requests for one host name, with a
/// [`Channel`](crate::Channel)'s retries and health. Requests for other hosts pass through.
///
/// The middlewares after it run for each attempt. Give [`RequestOptions`] to `with_extension`.
/// reqwest's `timeout` applies to each attempt. When no attempt gets a response, the
/// `Error::Middleware` holds an [`Error`].
///
/// Turn off the client's redirects. If one leads to a host that is down, reqwest reports that no
/// connection was made, and a write that has run would be sent again. Turn off its cookie store
/// too: it sees the nodes' addresses, so it would share cookies with any service on the same host.
///
/// Needs the feature `reqwest-middleware`.
///
/// ```no_run
/// use alternator_lb::{BalanceMiddleware, Channel, Endpoint};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let nodes = Endpoint::parse_list("10.0.0.1:8080, 10.0.0.2:8080")?;
/// let layer = Channel::builder(nodes).connect_layer().await?;
/// let inner = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).build()?;
/// let client = reqwest_middleware::ClientBuilder::new(inner)
///     .with(BalanceMiddleware::new("catalog", layer)?)
///     .build();
/// let product = client.get("http://catalog/products/42").send().await?.bytes().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct BalanceMiddleware {
    host: String,
    layer: BalanceLayer,
}

type Attempt = (http::Request<RequestBody>, oneshot::Sender<DelegatedReply>);

impl BalanceMiddleware {
    /// Sends the requests whose URL has `host` to the nodes of `layer`, with the nodes' scheme and port.
    ///
    /// # Errors
    ///
    /// If `host` is anything but a host name.
    pub fn new(host: &str, layer: BalanceLayer) -> Result<Self, Error> {
        let url = Url::parse(&format!("http://{}:1", host.trim())).ok();
        let is_bare = |url: &Url| url.port() == Some(1) && url.username().is_empty();
        let name = url.filter(is_bare).and_then(|url| url.host_str().map(str::to_owned));
        let problem = || format!("{host:?} must be a name alone, with no scheme, port or path");
        Ok(Self { host: name.ok_or_else(|| Error::config("host", problem()))?, layer })
    }
}

#[async_trait::async_trait]
impl Middleware for BalanceMiddleware {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        if request.url().host_str() != Some(&self.host) {
            return next.run(request, extensions).await;
        }
        let url = request.url().clone();
        let mut request = http::Request::<Body>::try_from(request)?;
        if let Some(&options) = extensions.get::<RequestOptions>() {
            request.extensions_mut().insert(options);
        }
        // `next` is borrowed, so the attempts run here and not inside the call.
        let (sender, mut requested) = mpsc::unbounded_channel();
        let delegate: Delegate = Arc::new(move || Box::new(Handover(sender.clone())));
        let mut call = self.layer.channel.send_through(request, Some(delegate));
        let (mut attempts, is_connect_error) =
            (FuturesUnordered::new(), &self.layer.is_connect_error);
        let response = loop {
            tokio::select! {
                biased;
                response = &mut call => break response,
                Some(attempt) = requested.recv() => {
                    attempts.push(run(attempt, next.clone(), extensions.clone(), is_connect_error));
                }
                Some(changed) = attempts.next() => extensions.extend(changed),
            }
        };
        let (mut head, body) =
            response.map_err(reqwest_middleware::Error::middleware)?.into_parts();
        // reqwest keeps the body to itself.
        body.delivery().into_iter().for_each(|it| _ = head.extensions.insert(it.clone()));
        let with_url = http::Response::builder().url(url).body(()).unwrap_or_default();
        head.extensions.extend(with_url.into_parts().0.extensions);
        Ok(http::Response::from_parts(head, Body::wrap(body)).into())
    }
}

/// Hands an attempt to the middleware's own future.
struct Handover(mpsc::UnboundedSender<Attempt>);

impl Carrier for Handover {
    fn poll_ready(&mut self, _context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn send(self: Box<Self>, request: http::Request<RequestBody>) -> Sending {
        let (sender, reply) = oneshot::channel();
        self.0.send((request, sender)).ok();
        Box::pin(async {
            match reply.await {
                Ok(reply) => reply,
                // The call has ended, and this copy was given up unanswered.
                Err(_) => pending().await,
            }
        })
    }
}

/// Returns the extensions as the later middlewares have left them.
async fn run(
    attempt: Attempt,
    next: Next<'_>,
    mut extensions: Extensions,
    is_connect_error: &ErrorTest,
) -> Extensions {
    let (request, mut sender) = attempt;
    let request = request.map(|body| match body.as_whole() {
        Some(bytes) => Body::from(bytes.clone()),
        None => Body::wrap(body),
    });
    let send = async { next.run(request.try_into()?, &mut extensions).await };
    let result = tokio::select! {
        biased;
        () = sender.closed() => return Extensions::new(),
        result = send => result,
    };
    let reply = match result {
        Ok(response) => Ok(http::Response::<Body>::from(response).map(boxed)),
        Err(error) => {
            let is_connect = error.is_connect() || causes(&error).any(&**is_connect_error);
            Err(StackError { is_connect, source: error.into() })
        }
    };
    sender.send(reply).ok();
    extensions
}
