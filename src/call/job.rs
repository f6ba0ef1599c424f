//! A request, with all that decides how it is sent.

use std::time::Duration;

use http::Request;

use super::classifier::Classifier;
use super::options::RequestOptions;
use super::transport::Transport;
use crate::balance::{Class, PickRequest, Preference};
use crate::endpoint::Endpoint;

/// Makes the request afresh for each attempt, so it may differ each time, as in its signature.
pub(crate) trait RequestSource: Sync {
    type Body;
    type Needs;

    fn for_attempt(&self) -> Request<Self::Body>;

    /// What every attempt's head has in common.
    fn head(&self) -> Option<&http::request::Parts> {
        None
    }

    /// The memory that the body holds.
    fn size(&self) -> usize;

    /// Whether there can be another attempt. There cannot once a streamed body has been read.
    fn is_replayable(&self) -> bool {
        true
    }

    /// Whether two attempts can be under way at once. They cannot share a streamed body.
    fn is_shareable(&self) -> bool {
        true
    }

    /// What every attempt demands of the transport.
    fn needs(&self) -> &Self::Needs;
}

/// A source whose requests `T` can carry.
pub(crate) trait SourceFor<T: Transport>:
    RequestSource<Body = T::RequestBody, Needs = T::Needs>
{
}

impl<T: Transport, R: RequestSource<Body = T::RequestBody, Needs = T::Needs>> SourceFor<T> for R {}

pub(crate) struct Job<'a, R> {
    pub(crate) request: R,
    /// The key also keeps one bad or slow partition from being held against its node, so set it
    /// whenever requests are routed by one.
    pub(crate) options: RequestOptions,
    pub(crate) classifier: &'a dyn Classifier,
    pub(crate) preference: Option<&'a dyn Preference>,
    /// Makes one attempt, on this member and no other.
    pub(crate) only_on: Option<&'a Endpoint>,
    /// These two override the client's settings.
    pub(crate) connect_timeout: Option<Duration>,
    pub(crate) attempt_timeout: Option<Duration>,
    /// When the caller is known to cancel the call, if it has not ended by then.
    pub(crate) patience: Option<Duration>,
    /// Whether the response's body is handed over as it arrives, rather than buffered.
    pub(crate) is_streamed: bool,
    /// Whether it is known to be a stream, whose server may send no head until it has a message.
    pub(crate) may_stay_quiet: bool,
}

impl<'a, R> Job<'a, R> {
    #[inline]
    pub(crate) fn new(request: R, options: RequestOptions, classifier: &'a dyn Classifier) -> Self {
        Self {
            request,
            options,
            classifier,
            preference: None,
            only_on: None,
            connect_timeout: None,
            attempt_timeout: None,
            patience: None,
            is_streamed: false,
            may_stay_quiet: false,
        }
    }

    /// Whether the request changes nothing, and is not marked otherwise.
    pub(crate) fn is_read(&self) -> bool {
        self.classifier.is_read() && self.options.idempotent != Some(false)
    }

    pub(super) fn class(&self) -> Class {
        if self.options.is_long_running { Class::LongRunning } else { self.classifier.class() }
    }

    /// How long the caller waits, if the deadline leaves it this long.
    pub(super) fn time_allowed(&self, by_deadline: Duration) -> Duration {
        self.patience.map_or(by_deadline, |patience| patience.min(by_deadline))
    }

    /// What its first attempt asks of a pick.
    #[inline]
    pub(super) fn pick_request(&self) -> PickRequest<'a> {
        PickRequest {
            key: self.options.key,
            is_write: !self.is_read(),
            class: self.class(),
            is_supervised: true,
            preference: self.preference,
            ..PickRequest::default()
        }
    }

    pub(crate) fn is_idempotent(&self) -> bool {
        self.options
            .idempotent
            .unwrap_or_else(|| self.classifier.is_read() || self.classifier.is_idempotent())
    }
}

impl<R: RequestSource> Job<'_, R> {
    pub(super) fn operation(&self) -> &str {
        self.request.head().map_or("", |head| self.classifier.operation(head))
    }
}
