//! Probewise finds the cause of an incident with the least probing.
//!
//! The product is the `probewise` binary and its gRPC protocol. This library holds the binary's
//! code, and makes public only [`run`] and the generated [`proto`] types, for clients in Rust.
//! `docs/architecture.md` is the map of the rest.

#![forbid(unsafe_code)]

// Each module uses only those above it.
mod common;

mod tls;

mod probes;

mod model;

mod policy;

mod probing;

mod belief;

mod incident;

mod study;

mod store;

mod explain;

mod engine;

mod monitor;

pub mod proto;
mod protocol;

mod report;

mod api;

mod agent;
mod discover;
mod notify;

#[cfg(test)]
mod simulation;

mod daemon;

mod cli;

pub use cli::run;

/// Seeded, so that a failure repeats. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a longer run.
#[cfg(test)]
fn property_tests() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let config = Config { failure_persistence: None, ..Config::default() };
    Config { rng_seed: if config.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { config.rng_seed }, ..config }
}
