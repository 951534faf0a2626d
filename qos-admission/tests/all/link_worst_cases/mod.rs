//! Worst cases for promises on a link that frames its packets, or whose rate changes.

mod falls;
mod framing;
mod new_promises;
mod paths;
mod rig;
mod wire;
