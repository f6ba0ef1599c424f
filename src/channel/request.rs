//! A request with any body, ready to be sent to any node.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use tokio::task::yield_now;
use tokio::time::{Instant, timeout};

use super::grpc;
use super::replay::{Recording, Replay};
use crate::body::BoxBody;
use crate::call::RequestSource;
use crate::error::{Error, ErrorKind, describe};
use crate::in_place;
use crate::transport::{Delegate, Delegation, Needs, RequestBody};

/// How long a body that is expected to be short is waited for, before it is sent as a stream.
const SHORT_BODY_WAIT: Duration = Duration::from_millis(50);

pub(super) enum Payload {
    Whole(Bytes),
    Streamed(Replay),
}

impl Payload {
    /// Takes what the body has ready. Only a whole one can be timed, and sent twice at once.
    /// Also returns how long that took.
    pub(super) async fn gather(
        head: &Parts,
        body: BoxBody,
        limit: usize,
        expects_short: bool,
    ) -> Result<(Self, Duration), Error> {
        let invalid = |message| Error::new(ErrorKind::InvalidRequest, message);
        let length = head.headers.get(CONTENT_LENGTH).map(|value| {
            let length = value.to_str().ok().and_then(|text| text.parse().ok());
            length.ok_or_else(|| invalid("Content-Length is not a number".to_owned()))
        });
        let mut recording = Recording::new(body, length.transpose()?, limit);
        let is_awaited = expects_short || recording.is_short();
        let mut fill = poll_fn(|context| recording.poll_fill(context));
        // Most bodies are there already, and need neither a timer nor the clock.
        let ready = (&mut fill).now_or_never();
        let since = ready.is_none().then(Instant::now);
        let filled = match ready {
            Some(filled) => filled,
            None if is_awaited => timeout(SHORT_BODY_WAIT, fill).await.unwrap_or(Ok(())),
            None => tokio::select! {
                biased;
                filled = &mut fill => filled,
                () = yield_now() => Ok(()),
            },
        };
        filled.map_err(|error| {
            invalid(format!("cannot read the request body: {}", describe(&*error)))
                .with_source(error)
        })?;
        let payload = match recording.whole() {
            Some(bytes) => Self::Whole(bytes),
            None => Self::Streamed(Replay::new(recording)),
        };
        Ok((payload, since.map_or(Duration::ZERO, |since| since.elapsed())))
    }
}

pub(super) struct ChannelRequest {
    pub(super) head: Parts,
    pub(super) payload: Payload,
    pub(super) needs: Needs,
    /// Each attempt tells the server what is left until then.
    pub(super) grpc_deadline: Option<Instant>,
    pub(super) is_upgrade: bool,
}

impl ChannelRequest {
    /// One with no body yet. It is boxed, since each move of it would copy the head.
    #[inline]
    pub(super) fn new(mut head: Parts, delegate: Option<Delegate>) -> Box<Self> {
        let delegation = delegate.map(|delegate| Delegation::new(delegate, &mut head.uri));
        in_place::boxed(|| Self {
            head,
            payload: Payload::Whole(Bytes::new()),
            needs: Needs { version: None, delegation },
            grpc_deadline: None,
            is_upgrade: false,
        })
    }
}

impl RequestSource for Box<ChannelRequest> {
    type Body = RequestBody;
    type Needs = Needs;

    #[inline]
    fn for_attempt(&self) -> Request<RequestBody> {
        let body = match &self.payload {
            Payload::Whole(bytes) => RequestBody::whole(bytes.clone()),
            Payload::Streamed(replay) => RequestBody::streamed(replay.reader()),
        };
        let mut request = Request::from_parts(self.head.clone(), body);
        if let Some(deadline) = self.grpc_deadline {
            let left = grpc::timeout::format(deadline - Instant::now());
            // A map that is full goes without, and the deadline is still enforced here.
            request.headers_mut().try_insert(grpc::timeout::HEADER, left).ok();
        }
        request
    }

    fn head(&self) -> Option<&Parts> {
        Some(&self.head)
    }

    fn size(&self) -> usize {
        match &self.payload {
            Payload::Whole(bytes) => bytes.len(),
            Payload::Streamed(replay) => replay.size(),
        }
    }

    fn is_replayable(&self) -> bool {
        match &self.payload {
            Payload::Whole(_) => true,
            Payload::Streamed(replay) => replay.is_possible(),
        }
    }

    fn is_shareable(&self) -> bool {
        matches!(self.payload, Payload::Whole(_)) && !self.is_upgrade
    }

    #[inline]
    fn needs(&self) -> &Needs {
        &self.needs
    }
}
