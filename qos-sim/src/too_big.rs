//! Telling of packets that were dropped for their length, and of the key that would let them pass.

use qos_core::Length;
use qos_scenario::{FlowPlan, PortPlan};

/// Whose `max_packet` they were above, how many they were, and the longest.
struct Case {
    owner: String,
    limit: Length,
    packets: u64,
    longest: Length,
}

/// One case for ports and one for flows. Each names the first that it met.
#[derive(Default)]
pub(crate) struct TooBig([Option<Case>; 2]);

impl TooBig {
    /// Gives the warning if it is the first of its case.
    pub fn note(
        &mut self,
        port: &PortPlan,
        flow: Option<&FlowPlan>,
        length: Length,
    ) -> Option<String> {
        let of_port = port.config.link.max_packet;
        let of_flow = flow.and_then(|flow| Some((&flow.name, flow.spec.as_ref()?.max_packet?)));
        let of_flow = of_flow.filter(|_| length <= of_port);
        let case = self.0[usize::from(of_flow.is_some())].get_or_insert_with(|| {
            let (kind, (name, limit)) =
                of_flow.map_or(("port", (&port.name, of_port)), |own| ("flow", own));
            Case { owner: format!("{kind} `{name}`"), limit, packets: 0, longest: length }
        });
        (case.packets, case.longest) = (case.packets + 1, case.longest.max(length));
        (case.packets == 1).then(|| {
            format!("packets of {} bytes are dropped {}", length.as_bytes(), case.advice())
        })
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().flatten().map(|case| {
            format!(
                "{} packets of up to {} bytes were dropped {}",
                case.packets,
                case.longest.as_bytes(),
                case.advice()
            )
        })
    }
}

impl Case {
    fn advice(&self) -> String {
        format!("as `too-big`; raise `max_packet` of {} from {}", self.owner, self.limit.as_bytes())
    }
}
