//! Choosing nodes: strategies, bounded load, fade-in and zones, mostly on a virtual clock.

mod allocations;
mod cache_aware;
mod custom_picker;
mod fade_in;
mod least_latency;
mod occupancy;
mod picking;
mod ring;
mod settings;
mod support;
mod weights;
mod zones;
