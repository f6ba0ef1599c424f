//! Who made a request.

/// The library's own requests may be signed with a key borrowed from an SDK client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    User,
    Background,
}
