//! The `flowme` binary, as its users meet it.
//!
//! The ignored tests need something from outside, which each names. `.ci/run` provides it and runs them.

#![allow(clippy::unwrap_used)]

mod agents;
mod apache_kafka;
mod banks;
mod breakdowns;
mod caveats;
mod cluster;
mod cookbook;
mod corpus;
mod crashes;
mod deploy;
mod faults;
mod files;
mod generate;
mod history;
mod inputs;
mod java_settings;
mod language;
mod lattice;
mod nftables;
mod open_vswitch;
mod openflow;
mod peers;
mod plan;
mod probe;
mod run;
mod security;
mod security_acls;
mod snapshots;
mod standby;
mod upgrade;
mod web;
