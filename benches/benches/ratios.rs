//! Prints each discipline's cost per packet as a multiple of the `VecDeque` floor.
//!
//! The two alternate in short slices, so a noisy machine disturbs both alike. Arguments that name
//! disciplines or numbers of flows narrow the table.

use qos_benches::{BURST, DISCIPLINES, FLOW_COUNTS, Queue, Workload, floor, loaded_port, median};

const SLICES: usize = 41;
const BURSTS_PER_SLICE: u64 = 16_384;

fn nanos_per_packet(workload: &mut Workload<impl Queue>) -> f64 {
    workload.time(BURSTS_PER_SLICE).as_secs_f64() * 1e9 / (BURSTS_PER_SLICE * BURST as u64) as f64
}

fn chosen<T: ToString + Copy>(all: &[T]) -> Vec<T> {
    let is_named = |item: &T| std::env::args().any(|argument| argument == item.to_string());
    let named: Vec<_> = all.iter().copied().filter(is_named).collect();
    if named.is_empty() { all.into() } else { named }
}

fn main() {
    let flow_counts = chosen(&FLOW_COUNTS);
    let mut floor = floor();
    let mut floors = Vec::new();
    print!("| Flows |");
    flow_counts.iter().for_each(|flows| print!(" {flows} |"));
    println!("\n|---|{}", "---|".repeat(flow_counts.len()));
    for discipline in chosen(&DISCIPLINES) {
        print!("| `{discipline}` |");
        for &flows in &flow_counts {
            let mut port = loaded_port(discipline, flows);
            let slices: Vec<_> = (0..SLICES)
                .map(|_| (nanos_per_packet(&mut port), nanos_per_packet(&mut floor)))
                .collect();
            let nanos = median(slices.iter().map(|(port, _)| *port));
            let ratio = median(slices.iter().map(|(port, floor)| port / floor));
            floors.extend(slices.iter().map(|(_, floor)| *floor));
            print!(" {nanos:.1} ns, {ratio:.1}× |");
        }
        println!();
    }
    println!("\nThe floor: {:.2} ns a packet.", median(floors.into_iter()));
}
