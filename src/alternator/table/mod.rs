//! Tables of the user's own serde types, without the AWS SDK.

mod batch;
mod cursor;
mod decimal;
mod decode;
mod encode;
mod handle;
mod parameters;
mod select;
mod single;
mod target;
mod values;

pub use batch::{BatchGet, BatchWrite};
pub use cursor::Cursor;
pub use handle::Table;
pub use select::{Items, Select};
pub use single::{Get, Write};
pub use values::{Binary, Number, Set};
