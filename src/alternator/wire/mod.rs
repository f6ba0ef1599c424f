//! Reading DynamoDB's requests and replies as they travel: `X-Amz-Target` and a JSON body.
//!
//! Nothing here does I/O, builds a JSON tree or recurses on its input.

mod access;
mod expression;
mod json;
mod key;
mod numeral;
mod operation;
mod paging;
mod refusal;
mod safety;

pub(super) use access::{Access, for_each_access, is_read_modify_write, table_name};
pub(super) use key::{KeyType, PartitionKey};
pub(super) use numeral::Numeral;
pub(super) use operation::{Operation, TARGET, known_name, target_of};
pub(super) use paging::start_key;
pub(super) use refusal::{Refusal, RefusalKind};
pub(super) use safety::is_idempotent;
