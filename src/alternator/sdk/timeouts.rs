//! Taking over the SDK's limit on one attempt, and learning of its limit on a whole operation.
//!
//! To the SDK, all of the balancer's attempts are one, and its own retries are off. Left with the
//! SDK, the first limit would end the call where its user expects a retry. The second stays with the
//! SDK, whose error its user expects, and tells overload control how long an answer is of use.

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

/// In a request's extensions, when the SDK cancels it.
#[derive(Clone, Copy)]
pub(super) struct OperationTimeout(pub(super) Duration);

/// The limit on one attempt, if there is one, and the configuration without it.
pub(super) fn split(timeouts: &TimeoutConfig) -> Option<(Duration, TimeoutConfig)> {
    let limit = timeouts.operation_attempt_timeout()?;
    Some((limit, timeouts.to_builder().disable_operation_attempt_timeout().build()))
}

/// Also sees a limit that was set after the balancer was applied, or for one call.
#[derive(Debug)]
pub(super) struct TakeTimeouts;

#[dyn_dispatch_hint]
impl Intercept for TakeTimeouts {
    fn name(&self) -> &'static str {
        "alternator_lb::TakeTimeouts"
    }

    fn modify_before_retry_loop(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let Some(timeouts) = config.load::<TimeoutConfig>() else { return Ok(()) };
        if let Some(limit) = timeouts.operation_timeout() {
            context.request_mut().add_extension(OperationTimeout(limit));
        }
        if let Some((limit, others)) = split(timeouts) {
            config.interceptor_state().store_put(others);
            context.request_mut().add_extension(AttemptTimeout(limit));
        }
        Ok(())
    }
}
