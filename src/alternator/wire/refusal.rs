//! DynamoDB's error replies.

use super::json::Json;
use crate::error::Error;

const PARTITION_LIMIT: &str = "Per-partition rate limit";

/// The body of a reply that is not a success.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    /// The error's type without its namespace, such as `ValidationException`.
    pub(crate) name: String,
    pub(crate) message: String,
}

/// What a refusal means for the balancer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RefusalKind {
    /// The node is over its limit of concurrent requests. Nothing ran, and it may close the
    /// connection without saying so.
    Shed,
    /// A table or a partition is over its rate. Nothing ran, and no node is at fault.
    Throttled,
    /// The key or the signature was not accepted.
    Unauthenticated,
    /// The role lacks a grant.
    Denied,
    NoSuchTable,
    /// The server does not understand the request.
    Invalid,
    Other,
}

impl Refusal {
    /// Returns `None` for a body that is not DynamoDB's, such as a proxy's error page.
    pub(crate) fn read(body: &[u8]) -> Option<Self> {
        let [name, lower, upper] = Json::new(body).parameters([b"__type", b"message", b"Message"]);
        let name = name?.string()?;
        let name = name.rsplit(|&byte| byte == b'#').next()?;
        let message = lower.or(upper).and_then(Json::string).unwrap_or_default();
        Some(Self {
            name: String::from_utf8_lossy(name).into_owned(),
            message: String::from_utf8_lossy(&message).into_owned(),
        })
    }

    pub(crate) fn kind(&self) -> RefusalKind {
        RefusalKind::new(&self.name, &self.message)
    }

    /// Whether the request met a limit on load, including the per-partition rate limit that
    /// ScyllaDB reports as an internal error.
    pub(crate) fn is_about_load(&self) -> bool {
        matches!(self.kind(), RefusalKind::Shed | RefusalKind::Throttled)
            || self.message.contains(PARTITION_LIMIT)
    }
}

impl RefusalKind {
    pub(crate) fn of(error: &Error) -> Self {
        error.service_error().map_or(Self::Other, |reply| Self::new(reply.code(), reply.message()))
    }

    fn new(name: &str, message: &str) -> Self {
        match name {
            // Newer servers give this type to a per-partition rate limit as well.
            "RequestLimitExceeded" if message.contains(PARTITION_LIMIT) => Self::Throttled,
            "RequestLimitExceeded" => Self::Shed,
            "ThrottlingException" | "ProvisionedThroughputExceededException" => Self::Throttled,
            "UnrecognizedClientException"
            | "InvalidSignatureException"
            | "MissingAuthenticationTokenException"
            | "ExpiredTokenException" => Self::Unauthenticated,
            "AccessDeniedException" => Self::Denied,
            "ResourceNotFoundException" | "TableNotFoundException" => Self::NoSuchTable,
            "ValidationException" | "UnknownOperationException" => Self::Invalid,
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::alternator::fixtures::seeded;

    fn refusal(name: &str, message: &str) -> Refusal {
        let name = format!("com.amazonaws.dynamodb.v20120810#{name}");
        let body = serde_json::json!({"__type": name, "message": message});
        Refusal::read(body.to_string().as_bytes()).unwrap()
    }

    #[test]
    fn a_busy_node_is_told_from_a_busy_partition() {
        let partition = "Per-partition rate limit reached for read in table t";
        assert_eq!(
            refusal("RequestLimitExceeded", "too many in-flight requests").kind(),
            RefusalKind::Shed
        );
        assert_eq!(refusal("RequestLimitExceeded", partition).kind(), RefusalKind::Throttled);
        assert_eq!(refusal("LimitExceededException", "").kind(), RefusalKind::Other);
        let write = refusal("InternalServerError", partition);
        assert_eq!((write.kind(), write.is_about_load()), (RefusalKind::Other, true));
    }

    #[test]
    fn other_spellings_are_read_and_other_bodies_are_not() {
        let read = Refusal::read(br#"{"Message": "m", "__type": "Bare"}"#).unwrap();
        assert_eq!((&*read.name, &*read.message), ("Bare", "m"));
        for body in ["", "<html>", r#"{"__type": 7}"#, r#"{"Item": {"__type": "x"}}"#] {
            assert_eq!(Refusal::read(body.as_bytes()), None);
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_type_and_message_survive(name in "[^#]*", message: String) {
            prop_assert_eq!(refusal(&name, &message), Refusal { name, message });
        }
    }
}
