//! The error type, and the record of each attempt that it carries.

mod attempt;

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

pub use self::attempt::{Attempt, AttemptKind};
use crate::endpoint::InvalidEndpoint;

/// Any error, as user-supplied sources of nodes and credentials return it.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// How many attempts a message spells out.
const ATTEMPTS_SHOWN: usize = 8;

/// Why a client could not be built, or a request failed.
///
/// The message names each attempt, its node and its cause.
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    message: String,
    attempts: Vec<Attempt>,
    may_have_run: bool,
    repeatable: bool,
    retry_after: Option<Duration>,
    service: Option<ServiceError>,
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

/// The broad cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is invalid, or contradicts another.
    Config,
    /// No list of nodes could be had.
    Discovery,
    /// The request could not be put on the wire.
    InvalidRequest,
    /// The credentials provider failed.
    Credentials,
    /// There is no node, or none accepts connections.
    Unreachable,
    /// The client's own limits are reached. See [`Error::retry_after`].
    Overloaded,
    /// The deadline passed.
    Timeout,
    /// The connection broke after the request was written.
    Interrupted,
    /// The server answered with an error. See [`Error::service_error`].
    Service,
    /// The response is over the size limit, or cannot be decoded.
    InvalidResponse,
    /// The client was shut down.
    Closed,
    /// The condition of a [typed table](crate::table)'s write did not hold, so nothing was written.
    ConditionFailed,
}

/// An error reply from the server.
#[derive(Clone)]
pub struct ServiceError {
    status: StatusCode,
    code: String,
    message: String,
    body: bytes::Bytes,
}

impl Error {
    /// The broad cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The attempts that failed, in order.
    pub fn attempts(&self) -> &[Attempt] {
        &self.0.attempts
    }

    /// Whether a server may have executed the request. If not, it certainly had no effect.
    pub fn may_have_run(&self) -> bool {
        self.0.may_have_run
    }

    /// Whether sending the request again cannot apply it twice: it did not run, or is idempotent.
    pub fn is_safe_to_resend(&self) -> bool {
        !self.0.may_have_run || self.0.repeatable
    }

    /// How long to wait before trying again, if the server or the client's queue says so.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// The server's reply, for [`ErrorKind::Service`].
    pub fn service_error(&self) -> Option<&ServiceError> {
        self.0.service.as_ref()
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            kind,
            message: message.into(),
            attempts: Vec::new(),
            may_have_run: false,
            repeatable: false,
            retry_after: None,
            service: None,
            source: None,
        }))
    }

    /// Refuses the setting `name`.
    pub(crate) fn config(name: &str, problem: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Config, format!("invalid setting `{name}`: {problem}"))
    }

    pub(crate) fn service(reply: ServiceError) -> Self {
        let mut error = Self::new(ErrorKind::Service, reply.to_string());
        error.0.service = Some(reply);
        error
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    pub(crate) fn with_attempts(mut self, attempts: Vec<Attempt>) -> Self {
        self.0.may_have_run |= attempts.iter().any(Attempt::may_have_run);
        self.0.attempts = attempts;
        self
    }

    /// Notes that a server executed the request, or may have.
    pub(crate) fn after_running(mut self) -> Self {
        self.0.may_have_run = true;
        self
    }

    /// Notes whether the request is idempotent.
    pub(crate) fn repeatable(mut self, repeatable: bool) -> Self {
        self.0.repeatable = repeatable;
        self
    }

    pub(crate) fn with_retry_after(mut self, wait: Option<Duration>) -> Self {
        self.0.retry_after = wait;
        self
    }

    pub(crate) fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.0.source = Some(source.into().into());
        self
    }
}

/// Refuses the setting `name` unless `holds`.
pub(crate) fn require(holds: bool, name: &str, rule: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::config(name, rule)) }
}

/// Refuses a period of zero, or one so long that adding it to the clock could overflow.
pub(crate) fn require_period(period: Duration, name: &str) -> Result<(), Error> {
    let holds = !period.is_zero() && period <= LONGEST_PERIOD;
    require(holds, name, "it must be more than zero and at most a year")
}

/// Refuses a count below `least`, or one that no machine could hold.
pub(crate) fn require_count(count: usize, least: usize, name: &str) -> Result<(), Error> {
    let rule = format!("it must be from {least} to 10,000,000");
    require((least..=10_000_000).contains(&count), name, &rule)
}

pub(crate) const LONGEST_PERIOD: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// An error and its sources on one line.
pub(crate) fn describe(error: &(dyn StdError + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        if !self.is_safe_to_resend() {
            f.write_str("; the outcome is unknown: the request may have run")?;
        } else if !self.may_have_run() && !self.attempts().is_empty() {
            f.write_str("; the request was not applied")?;
        }
        for (number, attempt) in (1..).zip(self.attempts()).take(ATTEMPTS_SHOWN) {
            write!(f, "; attempt {number} at {attempt}")?;
        }
        match self.attempts().len().saturating_sub(ATTEMPTS_SHOWN) {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

/// Reads like the message, since this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

impl From<InvalidEndpoint> for Error {
    fn from(invalid: InvalidEndpoint) -> Self {
        Self::new(ErrorKind::Config, invalid.to_string())
    }
}

impl ServiceError {
    pub(crate) fn new(
        status: StatusCode,
        code: String,
        message: String,
        body: bytes::Bytes,
    ) -> Self {
        Self { status, code, message, body }
    }

    /// The HTTP status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// DynamoDB's name for the error, such as `ConditionalCheckFailedException`. Empty if the
    /// reply was not in DynamoDB's form.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The server's explanation.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The whole reply, which for a failed condition may hold the item.
    pub fn body(&self) -> &[u8] {
        &self.body
    }
}

impl fmt::Display for ServiceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code() {
            "" => write!(f, "{}: {}", self.status, self.message),
            code => write!(f, "{code}: {}", self.message),
        }
    }
}

/// Leaves out the body, which may hold users' data.
impl fmt::Debug for ServiceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceError")
            .field("status", &self.status)
            .field("code", &self.code)
            .field("message", &self.message)
            .finish_non_exhaustive()
    }
}
