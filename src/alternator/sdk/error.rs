//! Finding the balancer's account of a failure inside the SDK's error.

use std::error::Error as StdError;

use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use aws_smithy_runtime_api::client::result::SdkError;

use crate::error::{Error, ErrorKind, describe};

impl Error {
    /// The balancer's account of a failed SDK call: each attempt, and above all whether the
    /// request [may have run](Self::may_have_run).
    ///
    /// The outcome is unknown after a 500, a broken connection or a timeout, including one of the
    /// SDK's own. See [`Alternator::sdk_client`](crate::Alternator::sdk_client) for an example.
    ///
    /// Needs the feature `aws-sdk`.
    pub fn from_sdk<E: StdError + 'static>(error: &SdkError<E, HttpResponse>) -> Self {
        let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
        let ours = error.raw_response().and_then(|response| response.extension::<Self>());
        if let Some(ours) = ours.or_else(|| causes.find_map(|cause| cause.downcast_ref())) {
            return ours.clone();
        }
        let told = |kind| Self::new(kind, describe(error));
        match error {
            SdkError::DispatchFailure(failure) if failure.is_timeout() => {
                told(ErrorKind::Timeout).after_running()
            }
            // The SDK gave up before it called the balancer, as when it has no credentials.
            SdkError::ConstructionFailure(_) | SdkError::DispatchFailure(_) => {
                told(ErrorKind::InvalidRequest)
            }
            SdkError::TimeoutError(_) => told(ErrorKind::Timeout).after_running(),
            _ => told(ErrorKind::InvalidResponse).after_running(),
        }
    }
}
