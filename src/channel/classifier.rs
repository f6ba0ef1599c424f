//! What a channel knows about one request and its replies.

use std::time::Duration;

use http::HeaderMap;
use http::response::Parts;

use super::grpc::{self, status};
use super::methods::Declared;
use crate::balance::Class;
use crate::call::{ByMethod, Classifier, TrailerClassifier, Trailers, Verdict, method_name};

pub(super) struct ChannelClassifier {
    pub(super) by_method: &'static ByMethod,
    pub(super) declared: Declared,
    pub(super) is_grpc: bool,
    /// Whether the caller is still producing the body, and so sets the pace.
    pub(super) is_upload: bool,
}

/// A reply that has no message carries its trailers in its head.
fn trailers(head: &Parts) -> &HeaderMap {
    head.extensions.get().map_or(&head.headers, Trailers::headers)
}

impl Classifier for ChannelClassifier {
    fn is_read(&self) -> bool {
        self.declared.is_read || self.by_method.is_read()
    }

    fn is_idempotent(&self) -> bool {
        self.declared.is_idempotent || self.by_method.is_idempotent()
    }

    fn class(&self) -> Class {
        match (self.is_upload, self.is_read()) {
            (true, _) => Class::LongRunning,
            (false, true) => Class::Read,
            (false, false) => Class::Write,
        }
    }

    fn operation<'a>(&self, head: &'a http::request::Parts) -> &'a str {
        if self.is_grpc {
            head.uri.path().trim_start_matches('/')
        } else {
            method_name(&head.method)
        }
    }

    fn rpc_system(&self) -> Option<&'static str> {
        self.is_grpc.then_some("grpc")
    }

    fn classify(&self, head: &Parts, _body: &[u8]) -> Verdict {
        self.trailer_classifier()(&head.headers).unwrap_or_else(|| Verdict::by_status(head))
    }

    fn is_error(&self, head: &Parts) -> bool {
        self.by_method.is_error(head)
            || (self.is_grpc && status::code(trailers(head)).is_some_and(|code| code != 0))
    }

    fn trailer_classifier(&self) -> TrailerClassifier {
        if self.is_grpc { status::verdict } else { |_| None }
    }

    fn awaits_trailers(&self) -> bool {
        self.is_grpc
    }

    fn is_usable(&self, body: &[u8]) -> bool {
        grpc::has_whole_message(body)
    }

    fn is_open_ended(&self, head: &Parts) -> bool {
        self.is_grpc || self.is_upload || self.by_method.is_open_ended(head)
    }

    fn pushback(&self, head: &Parts) -> Option<Duration> {
        status::pushback(trailers(head))
    }

    fn describe(&self, head: &Parts, _body: &[u8]) -> String {
        let code = status::code(trailers(head));
        code.map_or_else(|| head.status.to_string(), |code| format!("grpc-status {code}"))
    }
}
