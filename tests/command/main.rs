//! The `alternator-lb` command, as a process.

#[path = "../wire/authority.rs"]
mod authority;
#[path = "../common/mod.rs"]
mod common;
mod fleet;
#[cfg(unix)]
mod life_cycle;
mod listeners;
mod process;
mod resends;
mod tools;
