use super::{Exact, Flow, Packet, ceil, duration, exact};
use crate::common::Offer;

/// The packets with their eligibility, and the numbers of those that can have none.
pub fn regulate(name: &str, flows: &[Flow], trace: &[Offer]) -> (Vec<Packet>, Vec<usize>) {
    let mut buckets: Vec<_> = flows.iter().map(|flow| (exact(0), exact(flow.burst))).collect();
    let mut groups = [0; 3];
    let mut history = vec![Vec::new(); flows.len()];
    let (mut passed, mut dropped) = (Vec::new(), Vec::new());
    for (number, &(arrival, flow, bytes)) in trace.iter().enumerate() {
        let (flow, bytes) = (flow.min(flows.len()), u64::from(bytes));
        let eligible = match (name, flows.get(flow)) {
            ("none", _) | (_, None) => Some(arrival),
            ("token-bucket", Some(terms)) => {
                token_bucket(terms, &mut buckets[flow], arrival, bytes)
            }
            // A flow's priority is also its group.
            ("ats", Some(terms)) => {
                let last = &mut groups[usize::from(terms.priority)];
                token_bucket(terms, &mut buckets[flow], arrival.max(*last), bytes)
                    .inspect(|&time| *last = time)
            }
            ("rj", Some(terms)) => Some(rate_jitter(terms, &mut history[flow], arrival)),
            ("rj-frame", Some(terms)) => Some(framed(terms, &mut history[flow], arrival)),
            _ => panic!("no model of {name}"),
        };
        match eligible {
            Some(eligible) => passed.push(Packet { number, flow, bytes, eligible }),
            None => dropped.push(number),
        }
    }
    (passed, dropped)
}

/// Counts tokens, which the code under test does not.
fn token_bucket(
    flow: &Flow,
    (counted_at, tokens): &mut (Exact, Exact),
    arrival: u64,
    bytes: u64,
) -> Option<u64> {
    if bytes > flow.burst {
        return None;
    }
    let byte_time = duration(1, flow.rate);
    let turn = exact(arrival).max(counted_at.clone());
    *tokens = (&*tokens + (&turn - &*counted_at) / &byte_time).min(exact(flow.burst));
    let lacking = (exact(bytes) - &*tokens).max(exact(0));
    *counted_at = turn + &lacking * byte_time;
    *tokens += lacking - exact(bytes);
    Some(ceil(counted_at))
}

fn rate_jitter(flow: &Flow, history: &mut Vec<u64>, arrival: u64) -> u64 {
    let n = flow.interval / flow.xave;
    let back = |count: u64| history.len().checked_sub(count as usize).map(|at| history[at]);
    let limits =
        [Some(arrival), back(1).map(|e| e + flow.xmin), back(n).map(|e| e + n * flow.xave)];
    history.push(limits.into_iter().flatten().max().unwrap());
    history[history.len() - 1]
}

/// With the default frames: 10 ms for priority 0, and twice as long for each next.
fn framed(flow: &Flow, history: &mut Vec<u64>, arrival: u64) -> u64 {
    let (frame, mut greedy) = (10_000_000 << flow.priority, Vec::new());
    let quota = std::iter::repeat_with(|| rate_jitter(flow, &mut greedy, 0))
        .take_while(|&time| time < frame)
        .count();
    let after_quota = history.len().checked_sub(quota).map_or(0, |at| history[at] + frame);
    history.push(((arrival / frame + 1) * frame).max(after_quota));
    history[history.len() - 1]
}
