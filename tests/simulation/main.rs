//! The whole client in simulated worlds. `docs/simulation.md` is the manual.

mod clients;
mod invariants;
mod network;
mod report;
mod run;
mod scenarios;
mod seeds;
mod tail_latency;
mod trace;
mod verdict;
mod world;
