//! Ports whose flows, classes and disciplines change under load.

mod exhaustive;
mod network;
mod no_trace;
mod reconfiguring;
mod shares;
mod situation;
