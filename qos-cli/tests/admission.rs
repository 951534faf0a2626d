//! `qos check`, and promises in `qos run`.

mod common;

use common::{Folder, Run, run};
use serde_json::json;

/// A byte takes a microsecond. Each flow is given as its keys.
fn scenario(port_keys: &str, flows: &[&str]) -> String {
    let flows = flows.iter().enumerate().map(|(number, keys)| {
        format!("[[flow]]\nname = \"f{number}\"\n{}\n", keys.replace("; ", "\n"))
    });
    format!("{}max_packet = 1000\n{port_keys}\n{}", common::PORT, flows.collect::<String>())
}

fn check(scenario: &str) -> Run {
    Folder::new(scenario, "").qos("check s.toml --json")
}

const SHAPED: &str = "regulator = \"token-bucket\"";
const FLOW: &str = "rate = \"1Mbit\"; burst = 2000";

#[test]
fn a_bound_is_the_one_that_holds_once_all_flows_are_in() {
    let result = check(&scenario(SHAPED, &[FLOW; 3]));
    let flow = result.flow("f0");
    assert_eq!(
        (result.status, &flow["delay_bound_ns"], &flow["buffer_bytes"]),
        (0, &json!(7_000_000), &json!(2_875))
    );
    let adds = json!([{"cause": "queueing", "ns": 6_000_000}, {"cause": "the packet in service", "ns": 1_000_000}]);
    assert_eq!((&flow["hops"][0]["adds"], &flow["room_for_more"]), (&adds, &json!(5)));
}

#[test]
fn a_refusal_names_the_port_the_resource_the_shortfall_and_what_would_fit() {
    let first = format!("{FLOW}; delay = \"6ms\"");
    for (keys, resource, shortfall, fixes) in [
        ("rate = \"7.5Mbit\"; burst = 1000", "rate", 500_000, json!({"rate": "7 Mbit/s"})),
        (
            "rate = \"1Mbit\"; burst = 4000",
            "earlier-promise",
            1_000_000,
            json!({"burst": "3000 B"}),
        ),
        (
            "rate = \"1Mbit\"; burst = 2000; delay = \"4.5ms\"",
            "delay",
            500_000,
            json!({"delay": "5 ms", "burst": "1500 B"}),
        ),
        (
            "rate = \"1Mbit\"; burst = 2000; buffer = 2500",
            "buffer",
            125,
            json!({"rate": "800 kbit/s", "burst": "1888 B", "buffer": "2625 B"}),
        ),
    ] {
        let result = check(&scenario(SHAPED, &[&first, keys]));
        let flow = result.flow("f1");
        assert_eq!(
            (result.status, &flow["admitted"], &flow["delay_bound_ns"]),
            (1, &json!(false), &json!(null))
        );
        let refusal = &flow["refusal"];
        assert_eq!(
            json!([refusal["port"], refusal["resource"], refusal["shortfall"]]),
            json!(["link", resource, shortfall])
        );
        assert_eq!(flow["would_fit_with"], fixes, "{keys}");
        assert_eq!(result.number("f0", "delay_bound_ns"), 3_000_000);
    }
}

#[test]
fn a_delay_that_the_rate_cannot_give_suggests_a_larger_reservation() {
    let result =
        check(&scenario("scheduler = \"wfq\"", &[&format!("{FLOW}; delay = \"9.000001ms\"")]));
    assert_eq!(result.flow("f0")["would_fit_with"]["reserve"], "2 Mbit/s");
}

#[test]
fn without_protection_nothing_is_promised() {
    let asking = format!("{FLOW}; delay = \"1s\"");
    let result = check(&scenario("", &[FLOW, &asking]));
    assert_eq!([&result.flow("f0")["admitted"], &result.flow("f1")["admitted"]], [true, false]);
    assert!(result.flow("f0")["unpromised"]["reason"].as_str().unwrap().contains("no regulator"));

    let result = check(&scenario("scheduler = \"edd\"\nadmission = \"none\"", &[&asking]));
    assert_eq!((result.status, &result.flow("f0")["delay_bound_ns"]), (0, &json!(null)));
}

#[test]
fn the_text_explains_each_verdict() {
    let folder = Folder::new(scenario(SHAPED, &[FLOW, "rate = \"8Mbit\"; burst = 1000"]), "");
    let expected = "f0: delay at most 3 ms, jitter at most 3 ms\n\
                    \x20 port  buffer  adds\n\
                    \x20 link  2375 B  2 ms queueing + 1 ms the packet in service\n\
                    \x20 7 more flows like it would fit.\n\n\
                    f1: REFUSED at port `link`: it needs 8 Mbit/s, and 7 Mbit/s of the link's 8 Mbit/s is free (1 Mbit/s short)\n\
                    \x20 It would fit with rate = \"7 Mbit/s\".\n\n\
                    port  discipline         test  rate reserved         buffer reserved\n\
                    link  token-bucket+fcfs  fcfs  1 Mbit/s of 8 Mbit/s  2375 B of 1 MB\n";
    assert_eq!(folder.qos("check s.toml").stdout, expected);
}

#[test]
fn packets_beyond_the_contract_are_not_late() {
    let (result, _) =
        run(scenario(SHAPED, &[FLOW]), format!("time,flow,bytes\n{}", "0,f0,1000\n".repeat(5)));
    let figures = ["delay_bound_ns", "max_delay_ns", "beyond_contract", "late"]
        .map(|key| result.number("f0", key));
    assert_eq!((result.status, figures), (0, [3_000_000, 25_000_000, 3, 0]));
}

/// Synchronised greedy sources are as far from the model's independent ones as sources can be.
#[test]
fn a_broken_promise_is_reported_and_exits_1() {
    let flow = "xmin = \"10ms\"; xave = \"100ms\"; interval = \"2s\"; max_packet = 1000; hop_delay = \"900ms\"; source = \"greedy\"";
    let folder = Folder::new(
        scenario(
            "discipline = \"rcsp\"\nadmission = { kind = \"statistical\", gamma = 100 }\nbuffer = \"9MB\"",
            &[flow; 70],
        ),
        "",
    );
    assert_eq!(folder.qos("check s.toml").status, 0);
    let result = folder.qos("run s.toml --json");
    assert_eq!((result.status, &result.flow("f69")["promise_kept"]), (1, &json!(false)));
    assert!(
        result.number("f69", "late") > 10
            && folder.qos("run s.toml").stdout.contains("PROMISE BROKEN")
    );
}

#[test]
fn the_example_keeps_its_promises() {
    let result =
        Folder::new(include_str!("../../examples/three-hops.toml"), "").qos("run s.toml --json");
    assert_eq!(
        ["control", "video", "backup"].map(|flow| result.flow(flow)["promise_kept"].as_bool()),
        [Some(true), Some(true), None]
    );
}

#[test]
fn dj_without_a_bound_to_go_by_is_an_error() {
    let ports =
        "[[port]]\nname = \"next\"\nrate = \"8Mbit\"\nregulator = \"dj\"\nadmission = \"none\"";
    check(&scenario(ports, &[FLOW])).assert_unusable(&["port `next`", "add `hop_delay`"]);
}

#[test]
fn a_flow_asks_for_its_own_jitter_and_probability() {
    let check = |keys: &str| {
        let flow = format!("rate = \"80kbit\"; burst = 1000; {keys}");
        let port = "discipline = \"token-bucket+sp\"\nadmission = \"statistical\"";
        Folder::new(scenario(port, &[&flow]), "").qos("check s.toml")
    };
    let fits = check("jitter = \"7ms\"; probability = 3e-6");
    assert!(
        fits.status == 0 && fits.stdout.contains("7 ms") && fits.stdout.contains("0.000003"),
        "{}",
        fits.stdout
    );
    assert!(check("jitter = \"1us\"").stdout.contains("the best jitter"));
    assert!(check("probability = 0.9").stderr.contains("from 1e-9 to 0.5"));
}
