//! An exchange on any of the transports.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};

use super::delegated::DelegatedExchange;
use super::http1::PooledExchange;
#[cfg(feature = "http2")]
use super::http2::StreamExchange;
use super::request_body::RequestBody;
use crate::call::{Exchange, TransportError, WriteOptions};

/// The others are boxed, so that HTTP/1 pays nothing for their size.
pub(crate) enum AnyExchange {
    Http1(PooledExchange),
    #[cfg(feature = "http2")]
    Http2(Box<StreamExchange>),
    Delegated(Box<DelegatedExchange>),
}

macro_rules! whichever {
    ($any:expr, $exchange:ident => $action:expr) => {
        match $any {
            AnyExchange::Http1($exchange) => $action,
            #[cfg(feature = "http2")]
            AnyExchange::Http2($exchange) => $action,
            AnyExchange::Delegated($exchange) => $action,
        }
    };
}

impl Exchange for AnyExchange {
    type RequestBody = RequestBody;

    #[inline]
    fn poll_ready(&mut self, context: &mut Context<'_>, options: WriteOptions) -> Poll<()> {
        match self {
            Self::Http1(exchange) => exchange.poll_ready(context, options),
            #[cfg(feature = "http2")]
            Self::Http2(exchange) => exchange.poll_ready(context, options),
            Self::Delegated(_) => Poll::Ready(()),
        }
    }

    #[inline]
    fn send(&mut self, request: Request<RequestBody>) {
        whichever!(self, exchange => exchange.send(request))
    }

    #[inline]
    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<Parts, TransportError>> {
        whichever!(self, exchange => exchange.poll_head(context))
    }

    #[inline]
    fn release(self) {
        match self {
            Self::Http1(exchange) => exchange.release(),
            #[cfg(feature = "http2")]
            Self::Http2(exchange) => exchange.release(),
            Self::Delegated(_) => {}
        }
    }

    fn time_out(self) {
        match self {
            Self::Http1(exchange) => exchange.time_out(),
            #[cfg(feature = "http2")]
            Self::Http2(exchange) => exchange.doubt_connections(),
            Self::Delegated(_) => {}
        }
    }

    #[inline]
    fn round_trip(&self) -> Duration {
        match self {
            Self::Http1(exchange) => exchange.round_trip(),
            #[cfg(feature = "http2")]
            Self::Http2(exchange) => exchange.round_trip(),
            // The stack does not tell, so the distance counts as part of each request's latency.
            Self::Delegated(_) => Duration::ZERO,
        }
    }
}

impl Body for AnyExchange {
    type Data = Bytes;
    type Error = TransportError;

    #[inline]
    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, TransportError>>> {
        whichever!(self.get_mut(), exchange => Pin::new(exchange).poll_frame(context))
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        whichever!(self, exchange => exchange.is_end_stream())
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        whichever!(self, exchange => exchange.size_hint())
    }
}
