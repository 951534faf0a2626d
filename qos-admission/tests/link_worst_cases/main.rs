//! Worst cases for promises on a link that frames its packets, or whose rate changes.

#[path = "../common/mod.rs"]
mod common;
mod falls;
mod framing;
mod new_promises;
mod paths;
mod rig;
mod wire;
