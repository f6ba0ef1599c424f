//! The SDK's HTTP client.

use std::time::Duration;

use aws_smithy_runtime_api::client::http::{
    HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpConnector,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use aws_smithy_types::body::SdkBody;
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Request, Uri};

use super::borrowed::provider_of;
use super::timeouts::{AttemptTimeout, OperationTimeout};
use crate::alternator::Alternator;
use crate::alternator::classifier::{DynamoRequest, refusal_in};
use crate::call::Classifier;
use crate::client::HttpJob;
use crate::error::{Error, ErrorKind};

/// The key id of a client that has no credentials, where the SDK insists on some.
pub(super) const PLACEHOLDER_KEY: &str = "alternator-lb-unsigned";

#[derive(Debug)]
pub(super) struct BalancedHttp {
    cluster: Alternator,
    lends_credentials: bool,
    attempt_timeout: Option<Duration>,
    /// Made once, since the SDK asks for a connector on every attempt.
    without_timeouts: SharedHttpConnector,
}

#[derive(Clone, Debug)]
struct Connector {
    cluster: Alternator,
    connect_timeout: Option<Duration>,
    read_timeout: Option<Duration>,
}

impl BalancedHttp {
    pub(super) fn new(
        cluster: &Alternator,
        may_have_credentials: bool,
        attempt_timeout: Option<Duration>,
    ) -> Self {
        let connector =
            Connector { cluster: cluster.clone(), connect_timeout: None, read_timeout: None };
        Self {
            cluster: cluster.clone(),
            lends_credentials: may_have_credentials && cluster.0.router.is_some(),
            attempt_timeout,
            without_timeouts: SharedHttpConnector::new(connector),
        }
    }
}

impl HttpClient for BalancedHttp {
    fn http_connector(
        &self,
        settings: &HttpConnectorSettings,
        components: &RuntimeComponents,
    ) -> SharedHttpConnector {
        let pipeline = &self.cluster.0.pipeline;
        if self.lends_credentials {
            pipeline.signing.borrow(|| provider_of(components), &pipeline.core);
        }
        // Both the SDK's limits and ours hold, so only a shorter one changes anything.
        let ours = pipeline.core.settings();
        let connect_timeout =
            settings.connect_timeout().filter(|&limit| limit < ours.connect_timeout);
        let read_timeout = settings.read_timeout().into_iter().chain(self.attempt_timeout).min();
        match (connect_timeout, read_timeout) {
            (None, None) => self.without_timeouts.clone(),
            _ => SharedHttpConnector::new(Connector {
                cluster: self.cluster.clone(),
                connect_timeout,
                read_timeout,
            }),
        }
    }
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let connector = self.clone();
        HttpConnectorFuture::new(async move {
            connector.exchange(request).await.map_err(|error| match error.kind() {
                ErrorKind::Timeout => ConnectorError::timeout(error.into()),
                _ => ConnectorError::other(error.into(), None),
            })
        })
    }
}

impl Connector {
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Error> {
        let request = from_sdk(request)?;
        if is_retry(request.headers()) && !DynamoRequest::of_request(&request).is_idempotent() {
            let message = "the SDK's own retries are on, and would have sent a write again";
            return Err(Error::new(ErrorKind::InvalidRequest, message).after_running());
        }
        let own = request.extensions().get().map(|&AttemptTimeout(limit)| limit);
        let ours = self.cluster.0.pipeline.core.settings().attempt_timeout;
        let attempt_timeout = [own, self.read_timeout, ours].into_iter().flatten().min();
        let patience = request.extensions().get().map(|&OperationTimeout(limit)| limit);
        let limit = |job: &mut HttpJob<'_>| {
            job.patience = patience;
            (job.connect_timeout, job.attempt_timeout) = (self.connect_timeout, attempt_timeout)
        };
        let mut reply = self.cluster.0.forward(request, limit).await?;
        // For `Error::from_sdk`. The SDK makes its own error from the same reply.
        if let Some(refusal) = refusal_in(&reply) {
            reply.head.extensions.insert(refusal);
        }
        let unreadable = |error| {
            Error::new(ErrorKind::InvalidResponse, "the SDK cannot take the response's headers")
                .with_source(error)
        };
        reply
            .into_buffered()
            .map(SdkBody::from)
            .try_into()
            .map_err(|error| unreadable(error).after_running())
    }
}

fn from_sdk(request: HttpRequest) -> Result<Request<Bytes>, Error> {
    let invalid = |error| {
        Error::new(ErrorKind::InvalidRequest, "the SDK's request cannot be converted")
            .with_source(error)
    };
    let (mut head, body) = request.try_into_http1x().map_err(invalid)?.into_parts();
    let is_placeholder = |value: &str| {
        value
            .strip_prefix("AWS4-HMAC-SHA256 Credential=")
            .is_some_and(|rest| rest.starts_with(PLACEHOLDER_KEY))
    };
    if head.headers.get(AUTHORIZATION).is_some_and(|value| value.to_str().is_ok_and(is_placeholder))
    {
        head.headers.remove(AUTHORIZATION);
        head.headers.remove("x-amz-date");
    }
    // The URI's host becomes `Host`, which matters only to a signature.
    if !head.headers.contains_key(AUTHORIZATION) {
        head.uri = Uri::default();
    }
    Ok(Request::from_parts(head, into_bytes(body)?))
}

/// Whether the SDK has sent this request before. A shared configuration cannot forbid that.
fn is_retry(headers: &HeaderMap) -> bool {
    let pairs =
        headers.get("amz-sdk-request").and_then(|value| value.to_str().ok()).unwrap_or_default();
    pairs
        .split(';')
        .filter_map(|pair| pair.trim().strip_prefix("attempt="))
        .any(|attempt| attempt != "1")
}

/// Takes over a body without copying it. DynamoDB's requests are never streamed.
pub(super) fn into_bytes(body: SdkBody) -> Result<Bytes, Error> {
    struct Whole(SdkBody);

    impl AsRef<[u8]> for Whole {
        fn as_ref(&self) -> &[u8] {
            self.0.bytes().unwrap_or_default()
        }
    }

    match body.bytes() {
        Some(_) => Ok(Bytes::from_owner(Whole(body))),
        None => Err(Error::new(
            ErrorKind::InvalidRequest,
            "a streamed request body cannot be sent to more than one node",
        )),
    }
}
