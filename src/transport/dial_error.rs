//! Whose fault it is that a connection could not be opened, and which requests that fails.

use std::io;

use rustix::io::Errno;

use crate::call::{OpenOptions, TransportError};

pub(super) fn dial_error(error: io::Error) -> TransportError {
    if is_local(&error) { TransportError::Local(error) } else { TransportError::Connect(error) }
}

/// Whether this machine is out of descriptors or memory, which is no fault of the node's.
pub(super) fn is_local(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    let is_full = cfg!(unix) && error.raw_os_error() == Some(ENFILE);
    is_full
        || error.kind() == io::ErrorKind::OutOfMemory
        || matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NOBUFS))
}

/// Whether a failed dial also fails a request that began to wait after the dial did.
///
/// A refusal says nothing of the present. After a timeout the request had better move than wait out
/// another, unless it has no working node to move to.
pub(super) fn fails_later_waiter(error: &io::Error, options: &OpenOptions) -> bool {
    error.kind() == io::ErrorKind::TimedOut && !options.is_last_resort
}

/// The error itself, and then any number that read the same.
pub(super) fn copies(error: io::Error) -> impl Iterator<Item = io::Error> {
    std::iter::successors(Some(error), |error| {
        let by_text = || io::Error::new(error.kind(), error.to_string());
        Some(error.raw_os_error().map_or_else(by_text, io::Error::from_raw_os_error))
    })
}
