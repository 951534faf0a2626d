//! The token bucket: a packet is eligible when its flow's bucket holds its length.
//!
//! No tokens are counted. Each flow keeps the time at which its bucket will be full again, so the
//! result does not depend on how often the port is polled.

use alloc::boxed::Box;

use qos_core::{
    Contract, DropReason, Enforces, FlowIndex, Label, Length, Packet, PerFlow, Plugin, RateClock,
    Regulator, SettingError, Shape, Time,
};

pub const PLUGIN: Plugin =
    Plugin::regulator("token-bucket", "Holds each flow to its rate and burst", |_, _| {
        Ok(Box::<TokenBucket>::default())
    });

#[derive(Default)]
struct TokenBucket {
    flows: PerFlow<Flow>,
}

#[derive(Default)]
struct Flow {
    full_at: RateClock,
    /// The time that an empty bucket takes to fill.
    fill_time: RateClock,
    burst: Length,
    min_packet: Length,
}

impl Regulator for TokenBucket {
    fn enforces(&self, _contract: &Contract) -> Enforces {
        Enforces::Shape(Shape::Bucket)
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.rate_for(PLUGIN.name)?;
        contract.bucket.map(drop).ok_or_else(|| SettingError::missing("burst", PLUGIN.name))
    }

    fn set_flow(&mut self, now: Time, flow: FlowIndex, contract: &Contract) {
        let Some(bucket) = contract.bucket else { return };
        let flow = self.flows.entry(flow);
        flow.full_at.change_rate(now, bucket.rate);
        flow.fill_time = RateClock::new(bucket.rate);
        flow.fill_time.advance(bucket.burst);
        (flow.burst, flow.min_packet) = (bucket.burst.to_length(), contract.min_packet);
    }

    fn remove_flow(&mut self, flow: FlowIndex) {
        self.flows[flow] = Flow::default();
    }

    #[inline]
    fn regulate(&mut self, packet: &Packet, _label: &mut Label) -> Result<Time, DropReason> {
        let flow = &mut self.flows[packet.flow()];
        if packet.length() > flow.burst {
            return Err(DropReason::ExceedsBurst);
        }
        flow.full_at.catch_up(packet.eligible());
        flow.full_at.advance(packet.length().max(flow.min_packet));
        Ok(Time::ZERO + flow.full_at.ceil_since(&flow.fill_time))
    }

    fn withdraw(&mut self, packet: &Packet) {
        let flow = &mut self.flows[packet.flow()];
        flow.full_at.refund(packet.length().max(flow.min_packet));
    }
}
