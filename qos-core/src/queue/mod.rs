//! Queues for building schedulers. After `reserve` none allocates, and each can give up any
//! packet in bounded time.

mod bitmap;
mod fifo;
mod lanes;
mod line;
mod packets;
mod sorted;

pub use fifo::Fifo;
pub use lanes::Lanes;
pub use line::Line;
pub use packets::PacketQueue;
pub use sorted::{Key, SortedQueue};
