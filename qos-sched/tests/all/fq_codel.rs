//! Managed best effort against RFC 8289 and RFC 8290.

use qos_core::{
    Arrival, Choice, ClassSpec, DropReason, FlowId, FlowSpec, Length, Port, PortConfig, Rate,
    Registry, Size, Span, Time,
};

const MILLI: u64 = 1_000_000;

/// On its link a byte takes 100 ns. A packet is its connection and its time of arrival.
struct Host {
    port: Port<(u32, u64)>,
    now: u64,
    /// The connection, the wait, and whether it was marked.
    sent: Vec<(u32, u64, bool)>,
    /// The connection, the time and the reason.
    dropped: Vec<(u32, u64, DropReason)>,
    marked_at: Vec<u64>,
}

impl Host {
    fn new(scheduler: &str, manager: &str, buffer: u64) -> Self {
        let mut config = PortConfig::new(Rate::mbit(80));
        (config.link.max_packet, config.buffer) = (Length::bytes(1_000), Size::bytes(buffer));
        config.best_effort = Some(manager.parse().unwrap());
        let port =
            Port::new(&Registry::new(&[qos_sched::PLUGINS]).unwrap(), scheduler, config).unwrap();
        Self { port, now: 0, sent: Vec::new(), dropped: Vec::new(), marked_at: Vec::new() }
    }

    fn offer(&mut self, flow: FlowId, connection: u32, bytes: u32, ecn: bool) {
        let arrival = Arrival::new(flow, Length::bytes(bytes), (connection, self.now))
            .hash(connection)
            .ecn_capable(ecn);
        self.port.enqueue(Time::from_nanos(self.now), arrival, |lost| {
            self.dropped.push((lost.packet.0, self.now, lost.reason))
        });
    }

    fn flood(&mut self, connection: u32, packets: usize, ecn: bool) {
        (0..packets).for_each(|_| self.offer(FlowId::BEST_EFFORT, connection, 1_000, ecn));
    }

    fn run_for(&mut self, nanos: u64) {
        self.now += nanos;
        while let Some(time) = self.port.next_wakeup().filter(|time| time.as_nanos() < self.now) {
            let now = time.as_nanos();
            if let Some(sent) =
                self.port.dequeue(time, |lost| self.dropped.push((lost.packet.0, now, lost.reason)))
            {
                self.sent.push((sent.packet.0, now - sent.packet.1, sent.is_marked));
                self.marked_at.extend(sent.is_marked.then_some(now));
            }
        }
    }

    fn drop_times(&self) -> Vec<u64> {
        self.dropped.iter().map(|&(_, time, _)| time).collect()
    }

    fn waits_of(&self, connection: u32) -> impl Iterator<Item = u64> + '_ {
        self.sent.iter().filter(move |sent| sent.0 == connection).map(|sent| sent.1)
    }
}

/// The control law from `first`, each time at the next dequeue, of which there is one every 100 us.
fn control_law(first: u64, first_count: u32) -> impl Iterator<Item = u64> {
    let times = (first_count..).scan(first as f64, |time, count| {
        Some(std::mem::replace(time, *time + 1e8 / f64::from(count).sqrt()))
    });
    times.map(|time| (time as u64).next_multiple_of(100_000))
}

#[test]
fn drops_and_marks_follow_the_control_law() {
    for scheduler in ["fcfs", "wfq", "drr", "tree"] {
        for (manager, ecn) in
            [("fq-codel", false), ("fq-codel", true), ("fq-codel(ecn=false)", true)]
        {
            let mut host = Host::new(scheduler, manager, 20_000_000);
            host.flood(1, 10_000, ecn);
            host.run_for(900 * MILLI);
            // The wait reaches the target at 5 ms, and has stayed there for an interval at 105 ms.
            let expected: Vec<_> =
                control_law(105 * MILLI, 1).take_while(|&time| time < host.now).collect();
            let both = (host.drop_times(), host.marked_at.clone());
            if ecn && manager == "fq-codel" {
                // A scheduler that shares by rate is given each packet while the one before it leaves.
                let lag = if scheduler == "fcfs" { 0 } else { 100_000 };
                assert_eq!(
                    both,
                    (vec![], expected.iter().map(|time| time + lag).collect()),
                    "{scheduler}"
                );
            } else {
                assert_eq!(both, (expected, vec![]), "{scheduler}");
            }
            assert!(host.dropped.iter().all(|lost| lost.2 == DropReason::Congestion));
        }
    }
}

#[test]
fn dropping_resumes_at_its_old_rate_only_soon_after() {
    for (pause, resumes) in [(1_000 * MILLI, true), (2_000 * MILLI, false)] {
        let mut host = Host::new("fcfs", "fq-codel", 20_000_000);
        host.flood(1, 5_000, false);
        host.run_for(500 * MILLI + pause);
        let earlier = std::mem::take(&mut host.dropped).len() as u32;
        // At 105, 205, 276, 333, 383, 428 and 469 ms; the next would be at 507 ms.
        assert_eq!(earlier, 7);
        let first = host.now + 105 * MILLI;
        host.flood(1, 5_000, false);
        host.run_for(400 * MILLI);
        let expected = control_law(first, if resumes { earlier - 1 } else { 1 });
        assert_eq!(
            host.drop_times(),
            expected.take_while(|&time| time < host.now).collect::<Vec<_>>()
        );
    }
}

#[test]
fn the_last_packets_are_never_dropped() {
    let mut host = Host::new("fcfs", "fq-codel(target=1us, interval=1us)", 1_000_000);
    host.flood(1, 100, false);
    host.run_for(20 * MILLI);
    // The first finds no wait, the second starts the interval, the third is dropped for the fourth,
    // and then all but the two that leave no more than a packet behind them.
    assert_eq!((host.sent.len(), host.dropped.len()), (5, 95));
}

#[test]
fn connections_get_equal_bytes_and_a_sparse_one_goes_first() {
    // A scheduler that shares by rate has been given one packet in advance.
    for (scheduler, packets_ahead) in [("sp", 1), ("wf2q+", 2), ("tree", 2)] {
        let mut host = Host::new(scheduler, "fq-codel", 300_000);
        for round in 0..2_000 {
            host.flood(1, 20, false);
            (0..30).for_each(|_| host.offer(FlowId::BEST_EFFORT, 2, 250, false));
            host.run_for(333_333);
            if round > 0 {
                host.offer(FlowId::BEST_EFFORT, 3, 100, false);
            }
            host.run_for(666_667);
        }
        let [large, small, sparse] = [1, 2, 3].map(|connection| host.waits_of(connection).count());
        assert!(
            (large * 4).abs_diff(small) <= 12 && large > 9_000,
            "{scheduler}: {large} and {small}"
        );
        assert_eq!(sparse, 1_999, "the full buffer must cost the sparse connection nothing");
        assert!(host.waits_of(3).max() <= Some(packets_ahead * 100_000), "{scheduler}");
    }
}

#[test]
fn past_the_limit_the_longest_queue_loses_its_older_half() {
    for (limit, lost) in [(100, 45), (500, 64)] {
        let mut host = Host::new("fcfs", &format!("fq-codel(limit={limit})"), 1_000_000);
        host.flood(1, limit - 10, false);
        host.flood(2, 11, false);
        assert_eq!(host.dropped, vec![(1, 0, DropReason::PushedOut); lost]);
    }
}

#[test]
fn it_gets_its_share_and_leaves_reserved_flows_alone() {
    for scheduler in ["vc", "wfq", "bsfq", "drr", "scfq", "wf2q+", "tree", "tree(scheduler=drr)"] {
        let mut host = Host::new(scheduler, "fq-codel", 50_000_000);
        let reserved = host.port.add_flow(&FlowSpec::new().rate(Rate::mbit(16))).unwrap();
        (0..3_000).for_each(|_| host.offer(reserved, 1, 1_000, true));
        host.flood(2, 10_000, false);
        host.run_for(1_000 * MILLI);
        assert!(
            host.waits_of(2).count().abs_diff(8_000) <= 10,
            "{scheduler}: {}",
            host.waits_of(2).count()
        );
        assert!(
            host.marked_at.is_empty()
                && !host.dropped.is_empty()
                && host.dropped.iter().all(|lost| lost.0 == 2)
        );
    }
}

#[test]
fn a_class_manages_the_queue_behind_its_own_ceiling() {
    let mut host = Host::new("tree", "fq-codel", 20_000_000);
    let mut spec = ClassSpec::new(Rate::mbit(1)).ceil(Rate::mbit(8));
    spec.best_effort = Some(Choice::new("fq-codel").with("interval", Span::millis(50)));
    host.port.set_class(Time::ZERO, "home", &spec, drop).unwrap();
    let home = host.port.best_effort_of("home").unwrap();
    (0..1_000).for_each(|_| host.offer(home, 1, 1_000, false));
    host.run_for(60 * MILLI + 1);
    host.offer(home, 2, 100, false);
    host.run_for(46 * MILLI);
    assert_eq!(host.drop_times(), [55 * MILLI, 105 * MILLI + 100_000]);
    // It waits for the packet that the ceiling is holding, and for that one's tokens.
    assert_eq!(host.waits_of(2).collect::<Vec<_>>(), [2 * MILLI - 1]);
}

/// A port whose classes are `count` subscribers with fair queues, and their best effort.
fn subscribers(count: usize, manager: &str, buffer: u64) -> (Host, Vec<FlowId>) {
    let mut host = Host::new("tree", "fq-codel", buffer);
    let spec = ClassSpec::new(Rate::kbit(1)).best_effort(manager.parse().unwrap());
    let flows = (0..count).map(|number| {
        host.port.set_class(Time::ZERO, &number.to_string(), &spec, drop).unwrap();
        host.port.best_effort_of(&number.to_string()).unwrap()
    });
    let flows = flows.collect();
    (host, flows)
}

#[test]
fn a_class_s_queue_that_was_given_back_resumes_dropping_as_the_port_s_own_does() {
    let (class, flows) = subscribers(1, "fq-codel", 10_000_000);
    let own = Host::new("tree", "fq-codel", 10_000_000);
    let drops = [(class, flows[0]), (own, FlowId::BEST_EFFORT)].map(|(mut host, flow)| {
        for _ in 0..3 {
            (0..6_000).for_each(|_| host.offer(flow, 1, 1_000, false));
            host.run_for(700 * MILLI);
        }
        host.drop_times()
    });
    let in_spell = |spell| drops[0].iter().filter(|&time| time / (700 * MILLI) == spell).count();
    assert!(drops[0] == drops[1] && in_spell(1) > in_spell(0) * 3 / 2);
}

#[test]
fn classes_that_want_more_queues_than_the_port_has_lose_no_packet() {
    const CONNECTIONS: u32 = 9_000;
    let (mut host, flows) = subscribers(10, "fq-codel(queues=65536, target=1h)", 100_000_000);
    for round in 0..2 {
        for &flow in &flows {
            (0..CONNECTIONS).for_each(|connection| host.offer(flow, connection, 100, false));
        }
        // Connections come and go while the others wait, so queues leave the middle of their trees.
        for connection in 0..CONNECTIONS {
            host.offer(flows[connection as usize % 10], connection * 7, 100, false);
            host.run_for(10_000);
        }
        host.run_for(2_000 * MILLI);
        assert_eq!((host.sent.len(), host.dropped.len()), ((round + 1) * 99_000, 0));
    }
}
