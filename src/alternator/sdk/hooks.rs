//! The small parts that the SDK calls on its way to the connector.

use std::sync::Arc;

use aws_runtime::invocation_id::InvocationIdInterceptor;
use aws_runtime::request_info::RequestInfoInterceptor;
use aws_runtime::service_clock_skew::ServiceClockSkewInterceptor;
use aws_runtime::user_agent::UserAgentInterceptor;
use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::endpoint::{
    EndpointFuture, EndpointResolverParams, ResolveEndpoint,
};
use aws_smithy_runtime_api::client::interceptors::context::{
    BeforeSerializationInterceptorContextRef, BeforeTransmitInterceptorContextMut,
    InterceptorContext,
};
use aws_smithy_runtime_api::client::interceptors::{
    Intercept, disable_interceptor, dyn_dispatch_hint,
};
use aws_smithy_runtime_api::client::retries::classifiers::{ClassifyRetry, RetryAction};
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use aws_smithy_types::config_bag::ConfigBag;
use aws_smithy_types::endpoint::Endpoint;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};

use super::connector::into_bytes;
use crate::alternator::classifier::PlainBody;
use crate::alternator::encoding::{Encoding, is_read_by_alternator};
use crate::call::RequestOptions;

/// Gives the SDK a URL to sign for, without its running the endpoint rules. It is never dialled.
#[derive(Debug)]
pub(super) struct FixedEndpoint(Endpoint);

impl FixedEndpoint {
    pub(super) fn new(url: String) -> Self {
        Self(Endpoint::builder().url(url).build())
    }
}

impl ResolveEndpoint for FixedEndpoint {
    fn resolve_endpoint<'a>(&'a self, _: &'a EndpointResolverParams) -> EndpointFuture<'a> {
        EndpointFuture::ready(Ok(self.0.clone()))
    }
}

/// Holds even if retries are switched on again: the SDK would replay any write.
#[derive(Debug)]
pub(super) struct NoRetries;

impl ClassifyRetry for NoRetries {
    fn name(&self) -> &'static str {
        "alternator-lb retries instead"
    }

    fn classify_retry(&self, _: &InterceptorContext) -> RetryAction {
        RetryAction::RetryForbidden
    }
}

/// Spares each request the making of headers that only AWS reads.
#[derive(Debug)]
pub(super) struct SkipBookkeeping;

#[dyn_dispatch_hint]
impl Intercept for SkipBookkeeping {
    fn name(&self) -> &'static str {
        "alternator_lb::SkipBookkeeping"
    }

    fn read_before_execution(
        &self,
        _: &BeforeSerializationInterceptorContextRef<'_>,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        const WHY: &str = "Alternator has no use for it";
        config
            .interceptor_state()
            .store_put(disable_interceptor::<UserAgentInterceptor>(WHY))
            .store_put(disable_interceptor::<InvocationIdInterceptor>(WHY))
            .store_put(disable_interceptor::<RequestInfoInterceptor>(WHY))
            .store_put(disable_interceptor::<ServiceClockSkewInterceptor>(WHY));
        Ok(())
    }
}

/// Makes the changes that a signature would forbid afterwards.
#[derive(Debug)]
pub(super) struct BeforeSigning(pub(super) Arc<Encoding>);

#[dyn_dispatch_hint]
impl Intercept for BeforeSigning {
    fn name(&self) -> &'static str {
        "alternator_lb::BeforeSigning"
    }

    fn modify_before_signing(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let request = context.request_mut();
        if self.0.trims_headers() {
            let names = request.headers().iter_bytes().map(|(name, _)| name);
            let needless: Vec<_> =
                names.filter(|name| !is_read_by_alternator(name)).map(str::to_owned).collect();
            needless.iter().for_each(|name| drop(request.headers_mut().remove(name)));
        }
        if !request.headers().contains_key(CONTENT_ENCODING)
            && let Some((encoding, compressed)) =
                request.body().bytes().and_then(|body| self.0.compress(body))
        {
            request.headers_mut().insert(CONTENT_ENCODING, encoding);
            request.headers_mut().insert(CONTENT_LENGTH, compressed.len().to_string());
            let plain = std::mem::replace(request.body_mut(), compressed.into());
            request.add_extension(PlainBody(into_bytes(plain)?));
        }
        Ok(())
    }
}

/// Applies the options to one SDK call: `.customize().interceptor(options).send()`.
#[dyn_dispatch_hint]
impl Intercept for RequestOptions {
    fn name(&self) -> &'static str {
        "alternator_lb::RequestOptions"
    }

    fn modify_before_transmit(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        context.request_mut().add_extension(*self);
        Ok(())
    }
}
