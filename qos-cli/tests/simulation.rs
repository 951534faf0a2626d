//! Networks, sources and reports, against figures worked out by hand or from queueing theory.

mod common;

use common::{Folder, PORT, Run, run};

const MILLI: u64 = 1_000_000;

fn generate(scenario: &str) -> (Run, Folder) {
    let folder = Folder::new(scenario, "");
    (folder.qos("run s.toml --json --log log.csv"), folder)
}

fn sourced(duration: &str, flow_keys: &str, source: &str) -> String {
    format!(
        "duration = \"{duration}\"\n{PORT}[[flow]]\nname = \"it\"\n{flow_keys}\nsource = {{ {source} }}\n"
    )
}

#[test]
fn the_readme_example_keeps_the_calls_delay_beside_a_flood() {
    let (result, _) = generate(include_str!("../../examples/voice-vs-bulk.toml"));
    // At worst a bulk packet of 1,514 B has just begun, and then its own 214 B follow.
    assert!((1_300_000..=1_382_400).contains(&result.number("voice", "max_delay_ns")));
    assert_eq!((result.status, result.number("voice", "sent")), (0, 500));
    assert!(result.number("bulk", "dropped") > 7_000);
}

#[test]
fn a_packet_that_lands_at_an_instant_is_seen_before_that_port_chooses() {
    let scenario = r#"
        port = [{ name = "b", rate = "8Mbit", scheduler = "sp" }, { name = "a", rate = "8Mbit" }]
        flow = [{ name = "high", path = ["a", "b"] }, { name = "low", path = ["b"], priority = 1 }]
    "#;
    let (result, _) = run(scenario, "time,flow,bytes\n0,low,1000\n0,low,1000\n0,high,1000\n");
    assert_eq!(
        ["high", "low"].map(|flow| result.number(flow, "max_delay_ns")),
        [2 * MILLI, 3 * MILLI]
    );
}

#[test]
fn dj_evens_out_a_variable_link_on_a_path_that_loops() {
    let scenario = r#"
        duration = "1s"
        port = [
            { name = "a", rate = "8Mbit", regulator = "dj", propagation = { min = "1ms", max = "3ms" } },
            { name = "b", rate = "8Mbit", regulator = "dj", propagation = "1ms" },
        ]
        [[flow]]
        name = "it"
        path = ["a", "b", "a"]
        hop_delay = "2ms"
        source = { kind = "constant", rate = "800kbit", size = 1000 }
    "#;
    let (result, folder) = generate(scenario);
    // Two hop delays, the two links at their longest, and the last transmission.
    assert_eq!(
        ["median_delay_ns", "max_delay_ns"].map(|key| result.number("it", key)),
        [9 * MILLI; 2]
    );
    let arrivals = folder
        .log()
        .into_iter()
        .filter(|row| row["port"] == "b")
        .map(|row| row["arrival_ns"].parse::<u64>().unwrap());
    let on_link: Vec<_> = arrivals.map(|arrival| arrival % (10 * MILLI) - MILLI).collect();
    assert!((MILLI..1_200_000).contains(on_link.iter().min().unwrap()));
    assert!((2_800_000..=3 * MILLI).contains(on_link.iter().max().unwrap()));
}

#[test]
fn a_variable_link_never_reorders_and_a_seed_repeats() {
    let second_port = "[[port]]\nname = \"next\"\nrate = \"1Gbit\"\n";
    let scenario =
        sourced("1s", "", "kind = \"poisson\", rate = \"4Mbit\", size = { min = 64, max = 1500 }")
            .replace(
                "[[flow]]",
                &format!(
                    "propagation = {{ min = \"0ms\", max = \"50ms\" }}\n{second_port}[[flow]]"
                ),
            );
    let folder = Folder::new(scenario, "");
    let log_with = |seed: u64| {
        folder.qos(&format!("run s.toml --log log.csv --seed {seed}"));
        folder.log()
    };
    assert!(log_with(7) == log_with(7) && log_with(7) != log_with(8));
    let log = folder.log();
    let order: Vec<u64> = log
        .iter()
        .filter(|row| row["port"] == "next")
        .map(|row| row["packet"].parse().unwrap())
        .collect();
    assert!(order.len() > 500 && order.is_sorted());
}

#[test]
fn poisson_arrivals_wait_as_pollaczek_and_khinchine_say() {
    let (result, folder) =
        generate(&sourced("200s", "", "kind = \"poisson\", rate = \"4Mbit\", size = 1000"));
    let delays: Vec<_> = folder
        .column("departure_ns")
        .iter()
        .zip(folder.column("arrival_ns"))
        .map(|(out, arrival)| out - arrival)
        .collect();
    // M/D/1 at half load: a wait of half a service time, and the service.
    assert!((delays.iter().sum::<u64>() / delays.len() as u64).abs_diff(1_500_000) < 20_000);
    assert!(delays.len().abs_diff(100_000) < 1_300);

    let mut sorted = delays;
    sorted.sort_unstable();
    for (key, percent) in [("median_delay_ns", 50), ("p99_delay_ns", 99)] {
        let exact = sorted[sorted.len() * percent / 100];
        assert!(result.number("it", key).abs_diff(exact) <= exact / 100, "{key}");
    }
    assert_eq!(Some(&result.number("it", "max_delay_ns")), sorted.last());
}

#[test]
fn an_on_off_source_has_its_peak_its_average_and_its_bursts() {
    let source = "kind = \"on-off\", rate = \"1Mbit\", peak = \"4Mbit\", on = \"2ms\", size = 100";
    let arrivals = generate(&sourced("100s", "", source)).1.column("arrival_ns");
    let gaps: Vec<_> = arrivals.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(gaps.iter().min(), Some(&200_000));
    assert!(arrivals.len().abs_diff(125_000) < 5_000);
    // An on period ends within a packet's 0.2 ms with probability 1 − exp(−0.1).
    let pauses = gaps.iter().filter(|&&gap| gap > 200_000).count() as f64 / gaps.len() as f64;
    assert!((pauses - 0.095).abs() < 0.004, "{pauses}");
}

#[test]
fn greedy_and_shaped_sources_send_as_early_as_their_contracts_allow() {
    let arrivals =
        |flow_keys, source| generate(&sourced("45ms", flow_keys, source)).1.column("arrival_ns");
    let in_ms = |times: &[u64]| times.iter().map(|time| time * MILLI).collect::<Vec<_>>();
    let bucket = "rate = \"80kbit\"\nburst = 300\nmax_packet = 100";
    assert_eq!(arrivals(bucket, "kind = \"greedy\""), in_ms(&[0, 0, 0, 10, 20, 30, 40]));
    let spacing = "xmin = \"2ms\"\nxave = \"10ms\"\ninterval = \"40ms\"";
    assert_eq!(arrivals(spacing, "kind = \"greedy\""), in_ms(&[0, 2, 4, 6, 40, 42, 44]));
    assert_eq!(
        arrivals(bucket, "kind = \"constant\", rate = \"800kbit\", shape = true"),
        in_ms(&[0, 1, 2, 10, 20, 30, 40])
    );
    let own = "kind = \"greedy\", size = 100, shape = { rate = \"80kbit\", burst = 100 }, start = \"5ms\", stop = \"25ms\"";
    assert_eq!(arrivals("", own), in_ms(&[5, 15]));
}

#[test]
fn a_refused_flow_goes_as_best_effort_and_leaves_nothing_reserved() {
    let scenario = r#"
        port = [{ name = "a", rate = "8Mbit", scheduler = "wfq" }, { name = "b", rate = "4Mbit", scheduler = "wfq" }]
        flow = [{ name = "wide", rate = "5Mbit" }, { name = "next", rate = "8Mbit", path = ["a"] }]
    "#;
    let (result, _) = run(scenario, "time,flow,bytes\n0,wide,1000\n0,next,1000\n");
    assert_eq!((result.status, result.number("wide", "max_delay_ns")), (1, 4 * MILLI));
    assert_eq!([&result.flow("wide")["admitted"], &result.flow("next")["admitted"]], [false, true]);
    assert!(result.flow("wide")["refusal"]["port"] == "b");
    let (unchecked, _) =
        run(scenario.replace("\"wfq\"", "\"wfq\", admission = \"none\""), "time,flow,bytes\n");
    assert_eq!(unchecked.status, 0);
}

#[test]
fn bins_too_few_for_a_flows_packets_refuse_it() {
    let scenario = format!(
        "{PORT}scheduler = {{ kind = \"bsfq\", bin = \"1ms\", bins = 8 }}\n[[flow]]\nname = \"slow\"\nrate = \"1Mbit\"\n"
    );
    let (result, _) = run(scenario, "time,flow,bytes\n0,slow,1500\n");
    assert_eq!((result.status, result.number("slow", "sent")), (1, 1));
    assert!(result.flow("slow")["refusal"]["reason"].as_str().unwrap().contains("raise `bins`"));
}

#[test]
fn only_the_buffer_limits_a_queue_and_the_log_names_each_outcome() {
    let scenario = format!(
        "{PORT}buffer = 5000\nscheduler = \"vc\"\n[[flow]]\nname = \"it\"\nrate = \"1Mbit\"\n"
    );
    let (result, folder) = run(scenario, format!("time,flow,bytes\n{}", "0,it,1\n".repeat(5_001)));
    assert_eq!(
        ["packets", "sent", "dropped"].map(|key| result.number("it", key)),
        [5_001, 5_000, 1]
    );
    let log = String::from_utf8(folder.read("log.csv")).unwrap();
    assert_eq!(
        log.lines().skip(1).take(2).collect::<Vec<_>>(),
        ["5000,it,1,link,0,,,,buffer-full", "0,it,1,link,0,0,8000,1000,sent"]
    );
}

#[test]
fn the_table_shows_each_flow_and_port() {
    let folder = Folder::new(
        PORT,
        "time,flow,bytes\n0,best-effort,1000\n0,best-effort,1000\n0.003,best-effort,1000\n",
    );
    let expected = "flow         packets  dropped  throughput  median delay   99%  largest  bound\n\
                    best-effort        3        0    6 Mbit/s          1 ms  2 ms     2 ms      -\n\n\
                    port  discipline      rate   busy  peak queue  drops\n\
                    link  fcfs        8 Mbit/s  75.0%      2000 B  none\n";
    assert_eq!(folder.qos("run s.toml in").stdout, expected);
}

#[test]
fn list_names_every_plugin_and_parameter() {
    let folder = Folder::new("", "");
    let (text, json) = (folder.qos("list").stdout, folder.qos("list --json").json());
    for (kind, names) in [
        ("regulators", "none token-bucket rj dj dj-ahead dj-frame rj-frame"),
        ("schedulers", "fcfs sp edd vc wfq bsfq drr"),
        ("admission", "none rate-sum fcfs sp sp-simple sp-closed-form edd statistical"),
        ("disciplines", "rcsp delay-edd jitter-edd stop-and-go hrr"),
    ] {
        for name in names.split(' ') {
            assert!(
                json[kind].as_array().unwrap().iter().any(|plugin| plugin["name"] == name)
                    && text.contains(name)
            );
        }
    }
    assert!(text.contains("    bins "));
}

/// The eligibility times at the second of two ports, in microseconds.
fn eligible_at_second_port(discipline: &str, flow_keys: &str) -> Vec<u64> {
    let port = |name| {
        format!(
            "[[port]]\nname = \"{name}\"\nrate = \"8Mbit\"\ndiscipline = \"{discipline}\"\nadmission = \"none\"\npropagation = \"3ms\"\n"
        )
    };
    let scenario = format!("{}{}[[flow]]\nname = \"it\"\n{flow_keys}\n", port("a"), port("b"));
    let log =
        run(scenario, "time,flow,bytes\n0.001,it,1000\n0.0015,it,500\n0.012,it,1000\n").1.log();
    log.iter()
        .filter(|row| row["port"] == "b")
        .map(|row| row["eligible_ns"].parse::<u64>().unwrap() / 1_000)
        .collect()
}

#[test]
fn jitter_edd_stop_and_go_and_hrr_hold_packets_as_the_thesis_says() {
    // Equation 3.92: arrival + 5 ms + the link, however early the packet left.
    assert_eq!(
        eligible_at_second_port("jitter-edd", "hop_delay = \"5ms\""),
        [9_000, 9_500, 20_000]
    );
    // Equation 3.94: in at 10 and 20 ms, due a frame later, and then the link and the offset of 7 ms.
    assert_eq!(eligible_at_second_port("stop-and-go", ""), [30_000, 30_000, 40_000]);
    // Equation 3.95 with a quota of one: in at 10, 20 and 30 ms, and on at the next frame.
    assert_eq!(eligible_at_second_port("hrr", "xmin = \"10ms\""), [20_000, 30_000, 40_000]);
}

#[test]
fn a_late_host_sends_at_its_polls_and_still_fills_the_link() {
    let (_, folder) = run(
        format!("{PORT}lateness = \"4ms\""),
        format!("time,flow,bytes\n{}", "0.001,best-effort,1000\n".repeat(9)),
    );
    assert_eq!(
        folder.column("departure_ns"),
        (5..14).map(|millis| millis * MILLI).collect::<Vec<_>>()
    );
}
