//! Reads and writes of any number of items.

mod chunks;
mod requests;
mod rounds;

pub use requests::{BatchGet, BatchWrite};
