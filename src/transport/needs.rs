//! What a request demands of the way to its node.

use http::Version;

use super::delegated::Delegation;

#[derive(Default)]
pub(crate) struct Needs {
    /// The version of HTTP, if it is not left to the client's settings.
    pub(crate) version: Option<Version>,
    /// Set if the user's own stack is to carry the request.
    pub(crate) delegation: Option<Delegation>,
}

impl Needs {
    pub(crate) const NONE: &Self = &Self { version: None, delegation: None };
}
