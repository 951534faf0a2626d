//! Prints how many Refresh messages one router takes a second, from bytes to bytes.

use std::hint::black_box;
use std::time::Instant;

use qos_admission::shadow::{
    Classes, Destination, Message, Origin, Progress, Route, Router, Source, Timers,
};
use qos_core::{Demand, Length, Link, Rate, Size, Span, Time};

const FLOWS: u64 = 1_000_000;
const ROUNDS: usize = 9;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

/// A router with a million flows, their next Refresh messages, and the time of those.
fn refreshes(classes: &str) -> Outcome<(Router, Vec<[u8; Message::LENGTH]>, Time)> {
    let (classes, mut link) = (classes.parse::<Classes>()?, Link::new(Rate::gbit(800)));
    link.overhead = Length::bytes(24);
    let timers = Timers::default().with_horizon(classes.horizon())?;
    // It swaps between the flows' Reserve and their Refresh, so that each is added.
    let (start, mut now) = (Time::ZERO + Span::secs(4), Time::ZERO);
    let mut router = Router::new(timers, &link, classes, Time::ZERO)?.unused();
    let mut messages = Vec::new();
    for flow in 0..FLOWS {
        let demand = Demand::new(Rate::kbit(64), Length::bytes(200), Length::bytes(200))
            .within(Span::millis(30 + flow % 8 * 10), Span::nanos(1));
        let (mut source, reserve) = Source::start(timers, start, flow, demand, Size::ZERO)?;
        let passed =
            router.receive(start, &reserve.to_bytes(), Origin::Inside, &Route::default())?;
        let reply = Destination::new(timers).receive(start, &passed.to_bytes(), Origin::Inside)?;
        source.receive(start, &reply.to_bytes(), Origin::Inside)?;
        now = source.next_wakeup().ok_or("it was refused")?;
        let Progress::Send(refresh) = source.wake(now) else {
            return Err("it did not refresh".into());
        };
        messages.push(refresh.to_bytes());
    }
    Ok((router, messages, now))
}

fn main() -> Outcome<()> {
    let eight = |class: fn(u64) -> String| {
        (3..11).map(|tens| class(tens * 10)).collect::<Vec<_>>().join(";")
    };
    let tests = [
        ("rates", String::new()),
        ("8 delays", eight(|delay| format!("{delay}ms"))),
        ("8 delays with rates", eight(|delay| format!("{delay}ms:64kbit:200B"))),
    ];
    for (name, classes) in tests {
        let (router, messages, now) = refreshes(&classes)?;
        let mut seconds = Vec::new();
        for _ in 0..ROUNDS {
            let (mut router, began) = (router.clone(), Instant::now());
            for bytes in &messages {
                black_box(
                    router.receive(now, bytes, Origin::Inside, &Route::default())?.to_bytes(),
                );
            }
            seconds.push(began.elapsed().as_secs_f64());
        }
        seconds.sort_by(f64::total_cmp);
        println!(
            "{name}: {:.1}M Refresh messages a second",
            FLOWS as f64 / seconds[ROUNDS / 2] / 1e6
        );
    }
    Ok(())
}
