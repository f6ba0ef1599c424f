//! Reading a table's placement from ScyllaDB's system tables, through the DynamoDB API.

mod hosts;
mod pages;
mod reader;
mod rings;
#[cfg(test)]
mod tests;

pub(in crate::alternator::routing) use reader::{MapReader, Maps};
