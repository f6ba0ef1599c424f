//! What running a request does, for those who relay requests.

use bytes::Bytes;
use http::Request;

use super::classifier::DynamoRequest;
use crate::call::Classifier;

/// What a DynamoDB request does to the data, judged as an [`Alternator`](crate::Alternator) judges
/// it for a retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Effect {
    /// It changes nothing.
    Read,
    /// It leaves the same data, and gives the same answer, if it runs twice.
    IdempotentWrite,
    /// It may not, or it is not understood.
    UnsafeWrite,
}

impl Effect {
    /// Reads `X-Amz-Target`, and the body of a write.
    pub fn of(request: &Request<Bytes>) -> Self {
        match DynamoRequest::of_request(request) {
            parsed if parsed.is_read() => Self::Read,
            parsed if parsed.is_idempotent() => Self::IdempotentWrite,
            _ => Self::UnsafeWrite,
        }
    }
}
