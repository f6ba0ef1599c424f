//! Signing requests, and keeping a key to sign them with.

mod credentials;
mod keyring;
mod signing;
mod sigv4;
mod skew;

pub use credentials::Credentials;
#[cfg(feature = "aws-sdk")]
pub(super) use keyring::Provider;
pub(super) use signing::{Signed, Signing, SigningSettings};
