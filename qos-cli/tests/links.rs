//! Links with framing, and links whose rate changes.

mod common;

use common::{Folder, PORT, Run, run};

fn simulate(scenario: &str) -> Run {
    Folder::new(scenario, "").qos("run s.toml --json")
}

fn change(port: &str, at: &str, rate: &str) -> String {
    format!("[[fault]]\nkind = 'rate-change'\nport = '{port}'\nat = '{at}'\nrate = '{rate}'\n")
}

const FLOOD: &str = "[[flow]]\nname = 'flood'\nbest_effort = true\nsource = { kind = 'constant', rate = '20Mbit' }\n";

#[test]
fn a_packet_takes_the_time_of_its_cells() {
    // On this link a byte takes a microsecond.
    for (keys, bytes, on_the_wire) in [
        ("framing = 'atm'", 48, 53),
        ("framing = 'atm'", 49, 106),
        ("framing = 'atm'\noverhead = 26", 74, 159),
        ("framing = 'atm'\noverhead = -14\nmin_frame = 49", 60, 106),
        ("framing = 'ptm'", 640, 650),
        ("framing = 'ptm'", 641, 652),
        ("overhead = '-14B'", 1_514, 1_500),
        ("overhead = 24\nmin_frame = 84", 42, 84),
        ("overhead = -14", 10, 1),
    ] {
        let (result, folder) =
            run(format!("{PORT}{keys}"), format!("time,flow,bytes\n0,best-effort,{bytes}"));
        assert_eq!(folder.column("departure_ns"), [on_the_wire * 1_000], "{keys}");
        assert_eq!(result.json()["ports"][0]["utilization"], 1.0, "{keys}");
    }
}

#[test]
fn a_change_of_rate_keeps_the_packets() {
    let scenario =
        [PORT, &change("link", "1.5ms", "4Mbit"), &change("link", "5ms", "16Mbit")].concat();
    let (result, folder) =
        run(scenario, "time,flow,bytes\n".to_owned() + &"0,best-effort,1000\n".repeat(6));
    assert_eq!(
        folder.column("departure_ns"),
        [1_000, 2_000, 4_000, 6_000, 6_500, 7_000].map(|micros| micros * 1_000)
    );
    assert_eq!(result.json()["ports"][0]["utilization"], 1.0);
}

#[test]
fn a_promise_with_room_survives_and_one_without_is_withdrawn_aloud() {
    for discipline in ["token-bucket+sp", "token-bucket+edd", "wfq", "vc", "drr", "tree"] {
        let call = "[[flow]]\nname = 'call'\nrate = '1Mbit'\nburst = 400\ndelay = '50ms'\nsource = { kind = 'greedy', size = 200 }\n";
        let scenario = |rate| {
            format!(
                "duration = '1s'\n{PORT}discipline = '{discipline}'\n{call}{FLOOD}{}",
                change("link", "0.5s", rate)
            )
        };
        let kept = simulate(&scenario("3Mbit")).flow("call");
        assert_eq!(
            (&kept["promise_kept"], kept["promise_withdrawn"].is_null()),
            (&true.into(), true),
            "{discipline}"
        );

        let result = simulate(&scenario("900kbit"));
        let lost = result.flow("call");
        assert_eq!(
            (result.status, &lost["promise_withdrawn"]["port"]),
            (0, &"link".into()),
            "{discipline}"
        );
        assert!(
            lost["promise_kept"].is_null() && lost["max_delay_ns"].as_u64() > Some(50_000_000),
            "{lost}"
        );
        let table = Folder::new(scenario("900kbit"), "").qos("run s.toml").stdout;
        assert!(table.contains("`call` had its promise withdrawn by a fault after 50"), "{table}");
    }
}

#[test]
fn a_later_port_that_trusts_a_late_flow_loses_its_promises_too() {
    for (second, is_withdrawn) in [("dj+sp", true), ("token-bucket+sp", false)] {
        let flow = |name, path| {
            format!(
                "[[flow]]\nname = '{name}'\npath = {path}\nrate = '1Mbit'\nburst = 2000\nsource = {{ kind = 'greedy' }}\n"
            )
        };
        let result = simulate(&format!(
            "duration = '1s'\n{PORT}discipline = 'token-bucket+sp'\n{}discipline = '{second}'\n{}{}{}",
            PORT.replace("link", "next"),
            flow("through", "['link', 'next']"),
            flow("beside", "'next'"),
            change("link", "0.5s", "500kbit")
        ));
        assert!(result.flow("through")["promise_withdrawn"].is_object());
        assert_eq!(
            result.flow("beside")["promise_withdrawn"].is_object(),
            is_withdrawn,
            "{second}"
        );
    }
}

#[test]
fn top_classes_that_no_longer_fit_share_by_their_rates() {
    for scheduler in ["tree", "htb", "tree(scheduler=drr)"] {
        let class = |name, rate| {
            format!(
                "[[class]]\nname = '{name}'\nrate = '{rate}'\n{}class = '{name}'\n",
                FLOOD.replace("flood", name)
            )
        };
        let result = simulate(&format!(
            "duration = '10s'\n{PORT}scheduler = '{scheduler}'\nbuffer = '20kB'\n{}{}{}",
            class("a", "6Mbit"),
            class("b", "2Mbit"),
            change("link", "0s", "2Mbit")
        ));
        for (name, expected) in [("a", 1_500_000), ("b", 500_000)] {
            let got = result.number(name, "throughput_bps");
            assert!(got.abs_diff(expected) < expected / 30, "{scheduler}: {name} got {got}");
        }
    }
}

#[test]
fn a_port_that_signals_cannot_change_its_rate() {
    simulate(&format!(
        "{PORT}discipline = 'cjvc'\nadmission = 'shadow'\n{FLOOD}{}",
        change("link", "1s", "1Mbit")
    ))
    .assert_unusable(&["line ", "cannot change"]);
}
