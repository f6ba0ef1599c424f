//! `Channel`: HTTP/2, gRPC, streams, and balancing over the user's own stack.

#[path = "../common/mod.rs"]
mod common;
mod connections;
mod error_replies;
mod grpc;
mod http1;
mod mixed_work;
mod nodes;
mod own_stack;
mod quiet_streams;
mod runtimes;
mod slow_bodies;
mod tonic_client;
mod uploads;
