//! One DynamoDB request's way through the proxy.

use std::sync::Arc;
use std::time::Duration;

use alternator_lb::{Alternator, Attempt, Delivery, Effect, RequestOptions};
use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::uri::Authority;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};

use super::failure::{DO_NOT_RESEND, failure, is_dynamodb_error, of_error};
use super::headers::remove_hop_by_hop;
use super::resends::{Answer, Claim, Identity, Memory, is_resend};

/// Alternator's own limit.
pub const MAX_REQUEST_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub struct Policy {
    pub has_own_key: bool,
    pub signs_for_callers: bool,
    pub forwards_unknown_resends: bool,
    pub max_request_bytes: usize,
    pub body_timeout: Duration,
    pub resend_memory: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            has_own_key: false,
            signs_for_callers: false,
            forwards_unknown_resends: false,
            max_request_bytes: MAX_REQUEST_BYTES,
            body_timeout: Duration::from_secs(30),
            resend_memory: 64 << 20,
        }
    }
}

pub struct Relay {
    cluster: Alternator,
    policy: Policy,
    memory: Memory,
}

impl Relay {
    pub fn new(cluster: Alternator, policy: Policy) -> Arc<Self> {
        Arc::new(Self { cluster, policy, memory: Memory::new(policy.resend_memory) })
    }

    pub async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let response = match (request.method(), request.uri().path()) {
            (&Method::GET, "/localnodes") => only_this_proxy(&request),
            // Liveness probes ask this way, and must not fail because the cluster does.
            (&Method::GET | &Method::HEAD, "/") | (&Method::OPTIONS, _) => {
                Response::new("healthy".into())
            }
            _ => match self.read(request).await {
                Ok(request) => self.route(request).await,
                Err(refusal) => *refusal,
            },
        };
        response.map(Full::new)
    }

    async fn read(
        &self,
        request: Request<Incoming>,
    ) -> Result<Request<Bytes>, Box<Response<Bytes>>> {
        let Policy { has_own_key, signs_for_callers, max_request_bytes, body_timeout, .. } =
            self.policy;
        let (mut head, body) = request.into_parts();
        let invalid =
            |status, problem: &str| Box::new(failure(status, "ValidationException", problem));
        let too_large = || {
            invalid(
                StatusCode::PAYLOAD_TOO_LARGE,
                &format!("the request is over {max_request_bytes} bytes"),
            )
        };
        let announced = body.size_hint().lower();
        let reading =
            tokio::time::timeout(body_timeout, Limited::new(body, max_request_bytes).collect());
        let body = match reading.await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
            Ok(Err(error)) => {
                return Err(invalid(
                    StatusCode::BAD_REQUEST,
                    &format!("cannot read the request: {error}"),
                ));
            }
            Err(_) if announced > max_request_bytes as u64 => return Err(too_large()),
            Err(_) => {
                return Err(invalid(
                    StatusCode::REQUEST_TIMEOUT,
                    &format!("the request did not arrive within {body_timeout:?}"),
                ));
            }
        };
        remove_hop_by_hop(&mut head.headers);
        // The balancer would sign it, and so lend the proxy's rights to anyone who can connect.
        if has_own_key && !signs_for_callers && !head.headers.contains_key(AUTHORIZATION) {
            let message = "this proxy forwards only signed requests";
            return Err(Box::new(failure(
                StatusCode::BAD_REQUEST,
                "MissingAuthenticationTokenException",
                message,
            )));
        }
        Ok(Request::from_parts(head, body))
    }

    async fn route(self: Arc<Self>, mut request: Request<Bytes>) -> Response<Bytes> {
        let (effect, is_resend) = (Effect::of(&request), is_resend(request.headers()));
        if effect == Effect::Read {
            // Its first copy has had our retries. More for each resend would multiply them.
            if is_resend {
                request.extensions_mut().insert(RequestOptions::new().idempotent(false));
            }
            return self.forward(request, effect).await.response;
        }
        let refuses_unknown =
            is_resend && effect == Effect::UnsafeWrite && !self.policy.forwards_unknown_resends;
        let Some(write) = self.memory.identify(&request) else {
            return if refuses_unknown {
                unknown()
            } else {
                self.forward_write(request, effect, None).await
            };
        };
        loop {
            let mut first_copy = match self.memory.claim(write, refuses_unknown) {
                Claim::Forward => return self.forward_write(request, effect, Some(write)).await,
                Claim::Unknown => return unknown(),
                Claim::Wait(first_copy) => first_copy,
            };
            let answer = first_copy.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
            if let Some(answer) = answer.filter(|answer| answer.may_have_run) {
                return answer.response;
            }
        }
    }

    /// In a task of its own, so that the write runs on if its caller leaves.
    async fn forward_write(
        self: Arc<Self>,
        request: Request<Bytes>,
        effect: Effect,
        write: Option<Identity>,
    ) -> Response<Bytes> {
        let task = tokio::spawn(async move {
            let answer = self.forward(request, effect).await;
            write.into_iter().for_each(|write| self.memory.settle(write, &answer));
            answer.response
        });
        task.await.unwrap_or_else(|_| unknown())
    }

    async fn forward(&self, mut request: Request<Bytes>, effect: Effect) -> Answer {
        if self.policy.signs_for_callers {
            for name in ["authorization", "x-amz-date", "x-amz-security-token"] {
                request.headers_mut().remove(name);
            }
        }
        let is_write = effect != Effect::Read;
        let mut response = match self.cluster.send(request).await {
            Ok(response) => response,
            Err(error) => {
                let response = of_error(&error, is_write && !error.is_safe_to_resend());
                return Answer { response, may_have_run: error.may_have_run() };
            }
        };
        remove_hop_by_hop(response.headers_mut());
        let (status, delivery) = (response.status(), response.extensions().get::<Delivery>());
        let is_unknown = is_write && delivery.is_some_and(Delivery::outcome_is_unknown);
        let may_have_run = status.is_success()
            || delivery.is_none_or(|it| it.failures().iter().any(Attempt::may_have_run));
        if status.is_server_error() && !is_dynamodb_error(response.body()) {
            response =
                failure(status, "InternalServerError", &format!("the node answered {status}"));
        }
        if is_unknown {
            *response.status_mut() = DO_NOT_RESEND;
        }
        Answer { response, may_have_run }
    }
}

fn unknown() -> Response<Bytes> {
    let message =
        "the outcome is unknown: this write was sent before, and the proxy has no record of it";
    failure(DO_NOT_RESEND, "InternalServerError", message)
}

/// A client that balances by itself would dial the real nodes on the proxy's port.
fn only_this_proxy(request: &Request<Incoming>) -> Response<Bytes> {
    let host =
        request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let host = host.as_ref().or(request.uri().authority()).map_or("127.0.0.1", Authority::host);
    Response::new(serde_json::json!([host.trim_matches(['[', ']'])]).to_string().into())
}
