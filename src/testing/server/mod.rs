//! A node's HTTP server.

#[cfg(feature = "compression")]
mod compression;
mod connection;
mod data;
mod forward;
mod routes;
#[cfg(feature = "sigv4")]
mod signature;
#[cfg(feature = "tls")]
mod tls;

use std::io;

use bytes::Bytes;

use super::error::invalid_input;

pub(super) use connection::start;

/// The largest request body, before and after decompression.
const MAX_BODY: usize = 16 << 20;

type Response = http::Response<Bytes>;

/// What a node does about a request.
enum Outcome {
    Reply(Response),
    /// Reply, then close the connection without having announced it.
    ReplyAndClose(Response),
    Disconnect,
}

/// The settings that decide how every node speaks.
#[derive(Default)]
pub(super) struct Protocol {
    pub ignore_filters: bool,
    pub upstream: Option<String>,
    pub system_page_size: Option<usize>,
    #[cfg(feature = "tls")]
    pub tls: tls::Settings,
    /// Secrets by access key id.
    #[cfg(feature = "sigv4")]
    pub secrets: std::collections::HashMap<String, String>,
}

impl Protocol {
    pub fn check(&self) -> io::Result<()> {
        if self.system_page_size == Some(0) {
            return Err(invalid_input("the system tables' page size must be at least 1"));
        }
        self.upstream.as_deref().map(forward::address).transpose().map(drop)
    }

    pub fn scheme(&self) -> &'static str {
        #[cfg(feature = "tls")]
        if self.tls.identity.is_some() {
            return "https";
        }
        "http"
    }
}

fn response(content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    let content_type = http::HeaderValue::from_static(content_type);
    response.headers_mut().insert(http::header::CONTENT_TYPE, content_type);
    response
}
