//! A response, with the record of the attempts that it took.

use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use http::{HeaderMap, Response};
use http_body::Frame;

use super::streaming::StreamingBody;
use super::transport::Exchange;
use crate::balance::LeasedEndpoint;
use crate::endpoint::Endpoint;
use crate::error::{Attempt, Error, ServiceError};
use crate::in_place;

/// Which node served a response, and after how many attempts.
///
/// A streamed response has one in its [body](crate::ResponseBody::delivery), which takes no allocation.
/// A response whose body is plain `Bytes` has one in its extensions.
///
/// ```
/// # fn example(response: http::Response<bytes::Bytes>) {
/// if let Some(delivery) = response.extensions().get::<alternator_lb::Delivery>() {
///     println!("{} after {} attempts", delivery.endpoint(), delivery.attempts());
/// }
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Delivery {
    endpoint: LeasedEndpoint,
    pub(super) attempts: u32,
    pub(super) failures: Vec<Attempt>,
    pub(super) outcome_is_unknown: bool,
    pub(super) retry_after: Option<Duration>,
}

impl Delivery {
    /// The node that gave the response.
    pub fn endpoint(&self) -> &Endpoint {
        self.endpoint.get()
    }

    /// How many attempts were begun, hedges included. At least 1.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// The attempts that failed, including the last if the response is a failure itself.
    pub fn failures(&self) -> &[Attempt] {
        &self.failures
    }

    /// Whether the response is a server error to a request that is not idempotent. It may have
    /// been applied, so sending it again could apply it twice.
    pub fn outcome_is_unknown(&self) -> bool {
        self.outcome_is_unknown
    }

    /// The error for a reply that the layer above takes for one.
    pub(crate) fn into_error(self, reply: ServiceError) -> Error {
        Error::service(reply)
            .with_attempts(self.failures)
            .repeatable(!self.outcome_is_unknown)
            .with_retry_after(self.retry_after)
    }
}

/// The trailers of a response whose body is plain `Bytes`. They are in its extensions, if it had any.
///
/// ```
/// # fn example(response: http::Response<bytes::Bytes>) {
/// if let Some(trailers) = response.extensions().get::<alternator_lb::Trailers>() {
///     println!("{:?}", trailers.headers().get("x-checksum"));
/// }
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Trailers(pub(crate) HeaderMap);

impl Trailers {
    /// The fields that followed the body.
    pub fn headers(&self) -> &HeaderMap {
        &self.0
    }
}

/// The last response to a job, whatever its status.
pub(crate) struct Reply<E: Exchange> {
    pub(crate) head: Parts,
    /// If the job is streamed, only what has been read so far.
    pub(crate) body: Bytes,
    pub(crate) delivery: Delivery,
    /// The rest of a streamed body.
    pub(crate) rest: Option<Box<StreamingBody<E>>>,
}

impl<E: Exchange> Reply<E> {
    /// Boxed, since it passes through several layers.
    pub(super) fn new(head: Parts, endpoint: LeasedEndpoint) -> Box<Self> {
        let delivery = Delivery {
            endpoint,
            attempts: 1,
            failures: Vec::new(),
            outcome_is_unknown: false,
            retry_after: None,
        };
        in_place::boxed(|| Self { head, body: Bytes::new(), delivery, rest: None })
    }

    /// Takes the body's first piece, or its trailers.
    #[inline]
    pub(super) fn add(&mut self, frame: Frame<Bytes>) {
        match frame.into_data() {
            Ok(data) => self.body = data,
            Err(frame) => {
                self.head.extensions.insert(Trailers(frame.into_trailers().unwrap_or_default()));
            }
        }
    }

    #[inline]
    pub(crate) fn into_buffered(mut self) -> Response<Bytes> {
        self.head.extensions.insert(self.delivery);
        Response::from_parts(self.head, self.body)
    }
}
