//! The rates of all flows must fit the link.

use alloc::boxed::Box;
use alloc::format;

use qos_core::{Admission, Contract, Enforces, Order, Pair, Plugin, Promise, Rate, Refusal};

pub const PLUGIN: Plugin = Plugin::admission(
    "rate-sum",
    "Takes flows while their rates, with overhead, fit the link",
    |pair| (pair.scheduler.shares_by_rate || pair.regulator != Enforces::Nothing).then_some(1),
    |_, pair| Ok(Box::new(RateSum { pair: *pair, reserved: Rate::ZERO })),
);

struct RateSum {
    pair: Pair,
    reserved: Rate,
}

fn rate_of(flow: &Contract) -> Rate {
    flow.wire_rate.unwrap_or_default()
}

impl Admission for RateSum {
    fn test(&self, flow: &Contract, replaced: Option<&Contract>) -> Result<Promise, Refusal> {
        let link = &self.pair.link;
        let (rate, free) =
            (rate_of(flow), link.rate + replaced.map_or(Rate::ZERO, rate_of) - self.reserved);
        if rate > free {
            return Err(Refusal::new(format!(
                "it needs {rate}, and {free} of the link's {} is free",
                link.rate
            )));
        }
        if let Order::Bins { width, count: Some(count) } = self.pair.scheduler.order {
            let (needed, covered) =
                (rate.time_for(flow.max_packet + link.overhead), width.times(count));
            if needed >= covered {
                return Err(Refusal::new(format!(
                    "its largest packet takes {needed} at its rate, and the bins cover only \
                     {covered}; raise `bins` or `bin`"
                )));
            }
        }
        Ok(Promise::default())
    }

    fn admit(&mut self, flow: &Contract) {
        self.reserved = self.reserved + rate_of(flow);
    }

    fn release(&mut self, flow: &Contract) {
        self.reserved = self.reserved - rate_of(flow);
    }
}
