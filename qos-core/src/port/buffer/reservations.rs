//! The bytes and the slots that firm promises set aside.

use alloc::format;

use crate::{PortConfig, Refusal, Shortfall, Size, limits};

#[derive(Clone, Copy, Debug, Default)]
pub struct Reserved {
    pub bytes: u64,
    pub slots: u64,
}

impl Reserved {
    pub fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_add(other.bytes),
            slots: self.slots.saturating_add(other.slots),
        }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { bytes: self.bytes - other.bytes, slots: self.slots - other.slots }
    }

    /// Whether `wanted` fits beside these, in a port with `slots`.
    pub fn check_room(
        self,
        wanted: Self,
        config: &PortConfig,
        slots: usize,
    ) -> Result<(), Refusal> {
        let needed = Size::bytes(wanted.bytes);
        let free = config.buffer - Size::bytes(self.bytes);
        if needed > free {
            let message =
                format!("it needs {needed:.4} of buffer, and {free:.4} of the port's is free");
            return Err(Refusal::new(Shortfall::Buffer(needed - free), message));
        }
        let most = if config.max_packets.is_some() { slots } else { limits::MAX_PACKETS } as u64;
        if self.slots + wanted.slots > most {
            let message = format!(
                "it needs room for {} packets, and {} of `max_packets` are free; raise that, or its `min_packet`",
                wanted.slots,
                most - self.slots
            );
            return Err(Refusal::new(Shortfall::Other, message));
        }
        Ok(())
    }
}
