//! Ports whose flows, classes and disciplines change under load.

mod backlogs;
mod exhaustive;
mod idle_flows;
mod network;
mod no_trace;
mod reconfiguring;
mod shares;
mod situation;
mod ties;
mod trunks;
