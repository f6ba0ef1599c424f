//! The rings on real nginx caches. Each test prints its figures.

mod callers;
mod cases;
mod fleet;
mod hundred;
mod six;
