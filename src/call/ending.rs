//! The ways in which a call can end.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Ok,
    /// A node answered that the request is at fault.
    Rejected,
    /// The last reply was a failure.
    Failed,
    Timeout,
    Overloaded,
    Unreachable,
    Error,
    #[cfg(feature = "metrics")]
    Cancelled,
}

impl Ending {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Rejected => "rejected",
            Self::Failed => "failed",
            Self::Timeout => "timeout",
            Self::Overloaded => "overloaded",
            Self::Unreachable => "unreachable",
            Self::Error => "error",
            #[cfg(feature = "metrics")]
            Self::Cancelled => "cancelled",
        }
    }
}
