//! Taking over the SDK's limit on one attempt.
//!
//! To the SDK, all of the balancer's attempts are one, and its own retries are off. Left with the
//! SDK, the limit would end the call where its user expects a retry.

use std::time::Duration;

use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::interceptors::context::BeforeTransmitInterceptorContextMut;
use aws_smithy_runtime_api::client::interceptors::{Intercept, dyn_dispatch_hint};
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use aws_smithy_types::config_bag::ConfigBag;
use aws_smithy_types::timeout::TimeoutConfig;

/// In a request's extensions, the limit on each of the balancer's attempts.
#[derive(Clone, Copy)]
pub(super) struct AttemptTimeout(pub(super) Duration);

/// The limit on one attempt, if there is one, and the configuration without it.
pub(super) fn split(timeouts: &TimeoutConfig) -> Option<(Duration, TimeoutConfig)> {
    let limit = timeouts.operation_attempt_timeout()?;
    Some((limit, timeouts.to_builder().disable_operation_attempt_timeout().build()))
}

/// Also sees a limit that was set after the balancer was applied, or for one call.
#[derive(Debug)]
pub(super) struct TakeAttemptTimeout;

#[dyn_dispatch_hint]
impl Intercept for TakeAttemptTimeout {
    fn name(&self) -> &'static str {
        "alternator_lb::TakeAttemptTimeout"
    }

    fn modify_before_retry_loop(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        if let Some((limit, others)) = config.load::<TimeoutConfig>().and_then(split) {
            config.interceptor_state().store_put(others);
            context.request_mut().add_extension(AttemptTimeout(limit));
        }
        Ok(())
    }
}
