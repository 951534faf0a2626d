//! `--report` and `--compare`.

mod common;

use common::{Folder, PORT};

const CALL_AND_FLOOD: &str = include_str!("../../examples/voice-vs-bulk.toml");

fn page_of(scenario: &str, options: &str) -> (i32, String) {
    let folder = Folder::new(scenario, "");
    let run = folder.qos(format!("run s.toml --report r.html {options}").trim_end());
    assert!(run.status < 2, "{}", run.stderr);
    (run.status, String::from_utf8(folder.read("r.html")).unwrap())
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts
        .iter()
        .fold(text, |rest, part| rest.split_once(part).unwrap_or_else(|| panic!("no {part}")).1);
}

#[test]
fn the_page_has_the_verdict_first_and_refers_to_nothing_else() {
    let (status, page) = page_of(CALL_AND_FLOOD, "");
    // 600 bytes behind one packet of 1,522, at 10 Mbit/s.
    let parts = [
        "<body>",
        "Every promise was kept (1 of 1)",
        "<h3>voice",
        "bound, 1.7 ms",
        "Throughput",
        "<h3>bulk",
        "<h3>uplink",
        "Queue",
        "<h2>Drops",
        "buffer-full",
    ];
    assert_in_order(&page, &parts);
    assert_eq!((status, page.matches("<svg").count()), (0, 6));
    assert!(
        ["http:", "https:", "href", "src=", "<script", "url(", "NaN"]
            .iter()
            .all(|part| !page.contains(part))
    );
}

#[test]
fn a_refusal_is_the_verdict() {
    let scenario = format!(
        "{PORT}scheduler = 'wfq'\n[[flow]]\nname = 'big'\nrate = '9Mbit'\nsource = {{ kind = 'constant' }}"
    );
    let (status, page) = page_of(&scenario, "");
    assert_in_order(
        &page,
        &[
            "<body>",
            "class=\"unwell\"",
            "1 flow was refused",
            "`big` was refused at port `link`",
            "<h2>",
        ],
    );
    assert_eq!(status, 1);
}

#[test]
fn estimates_are_drawn_and_observing_them_changes_no_result() {
    let examples = [
        include_str!("../../examples/stateless-core.toml"),
        include_str!("../../examples/shadow-faults.toml"),
        include_str!("../../examples/regions.toml"),
    ];
    for scenario in examples {
        let folder = Folder::new(scenario, "");
        assert_eq!(
            folder.qos("run s.toml --json --report r.html").json(),
            folder.qos("run s.toml --json").json()
        );
        assert_in_order(
            &String::from_utf8(folder.read("r.html")).unwrap(),
            &["times too low", "Reservations", "estimate", "the truth"],
        );
    }
}

#[test]
fn a_run_a_hundred_times_as_long_has_a_page_of_the_same_size() {
    let [short, long] =
        ["5s", "500s"].map(|length| page_of(&CALL_AND_FLOOD.replace("10s", length), "").1.len());
    assert!(long < short * 5 / 4, "{short} {long}");
}

#[test]
fn of_ten_thousand_flows_all_are_listed_and_the_refused_one_is_drawn_first() {
    let flow = |number| {
        let rate = if number == 7_777 { "1Gbit" } else { "500bit" };
        format!(
            "[[flow]]\nname = 'f{number}'\nrate = '{rate}'\nmax_packet = 100\nsource = {{ kind = 'constant', rate = '200bit' }}\n"
        )
    };
    let scenario = format!(
        "{PORT}scheduler = 'wfq'\nbuffer = '64MB'\n{}",
        (0..10_000).map(flow).collect::<String>()
    );
    let (_, page) = page_of(&scenario, "");
    assert!(page.split_once("<h3>").unwrap().1.starts_with("f7777<"));
    let names =
        page.split(">f").filter(|rest| rest.starts_with(|letter: char| letter.is_ascii_digit()));
    assert_eq!(names.count(), 10_000 + 24 + 24);
    assert!(page.matches("<svg").count() < 60 && page.len() < 2_500_000, "{}", page.len());
}

#[test]
fn names_stay_text_in_the_page_the_terminal_and_the_log() {
    let flow = |name| {
        format!(
            "[[flow]]\nname = \"{name}\"\nsource = {{ kind = 'constant', rate = '1Mbit', stop = '1ms' }}\n"
        )
    };
    let flows = ["</h3><script>&amp;", "\\u001b[2J", "=1", "a; @b;c"].map(flow).concat();
    let folder = Folder::new(PORT.replace("link", "<i>") + &flows, "");
    for options in ["--log log.csv", "--compare fcfs,token-bucket+fcfs", "--compare fcfs"] {
        let run = folder.qos(&format!("run s.toml --report r.html {options}"));
        assert!(!(run.stdout + &run.stderr).contains('\u{1b}'));
        let page = String::from_utf8(folder.read("r.html")).unwrap();
        assert!(
            page.contains("<h3>&lt;/h3&gt;&lt;script&gt;&amp;amp;</h3>")
                && page.contains("<h3>&lt;i&gt;</h3>")
        );
        assert!(["<script", "<i>", "\u{1b}"].iter().all(|part| !page.contains(part)));
    }
    assert_eq!([2, 3].map(|row| folder.log()[row]["flow"].clone()), ["'=1", "a;' @b;c"]);
}

#[test]
fn a_run_without_packets_has_a_page() {
    let folder = Folder::new(PORT, "time,flow,bytes\n");
    assert_eq!(folder.qos("run s.toml in --report r.html").status, 0);
    assert_in_order(
        &String::from_utf8(folder.read("r.html")).unwrap(),
        &["No flow had a promise", "No packet was dropped"],
    );
}

/// At 8 Mbit/s a byte takes 1 µs. Three long packets come just before a short one.
const BURST: &str = "time,flow,bytes\n0,bulk,1000\n0,bulk,1000\n0,bulk,1000\n0.0001,call,100\n";

fn two_flows() -> String {
    let flow = |name, priority| {
        format!("[[flow]]\nname = '{name}'\nrate = '1Mbit'\nburst = 3000\npriority = {priority}\n")
    };
    format!("{PORT}{}{}", flow("call", 0), flow("bulk", 1))
}

#[test]
fn each_discipline_gets_the_same_input_even_from_a_pipe() {
    let folder = Folder::new(two_flows(), BURST);
    for input in ["in", "-"] {
        let json = folder
            .qos(&format!("run s.toml {input} --json --compare fcfs,rcsp,bsfq(bin=1s,bins=9),wfq"))
            .json();
        let runs = json["runs"].as_array().unwrap();
        let delays: Vec<_> = runs
            .iter()
            .map(|run| run["flows"][0]["max_delay_ns"].as_u64().unwrap() / 1_000)
            .collect();
        assert_eq!(delays, [3_000, 1_000, 3_000, 1_000]);
        assert!(
            runs[1]["discipline"] == "rcsp" && runs.iter().all(|run| run["input"]["packets"] == 4)
        );
    }
    let run = folder.qos("run s.toml in --compare fcfs,rcsp --report r.html");
    let largest = run.stdout.lines().find(|line| line.contains("largest")).unwrap();
    assert_eq!(largest.split_whitespace().collect::<Vec<_>>(), ["largest", "3", "ms", "1", "ms"]);
    assert_in_order(
        &String::from_utf8(folder.read("r.html")).unwrap(),
        &["fcfs: No flow had", "rcsp: Every promise", "dashed line", "<h3>call", "fcfs", "rcsp"],
    );
}

#[test]
fn a_compared_run_equals_the_scenario_written_with_that_discipline() {
    let compared = Folder::new(CALL_AND_FLOOD, "")
        .qos("run s.toml --json --compare fcfs,wfq,bsfq,rcsp")
        .json();
    for (place, name) in ["fcfs", "wfq", "bsfq", "rcsp"].into_iter().enumerate() {
        let text = CALL_AND_FLOOD.replace(
            "regulator = \"token-bucket\"\nscheduler = \"sp\"",
            &format!("discipline = '{name}'"),
        );
        let alone = Folder::new(text, "").qos("run s.toml --json").json();
        assert!(
            ["flows", "ports"].iter().all(|key| compared["runs"][place][key] == alone[key]),
            "{name}"
        );
    }
}

#[test]
fn classes_and_tests_that_do_not_suit_are_left_out() {
    let isp = Folder::new(include_str!("../../examples/isp.toml"), "")
        .qos("run s.toml --json --compare tree,fcfs");
    assert_eq!(isp.json()["runs"][1]["ports"][0]["discipline"], "fcfs");
    let scenario = two_flows()
        .replace(PORT, &format!("{PORT}discipline = 'rcsp'\nadmission = 'sp-closed-form'\n"));
    let run = Folder::new(scenario, BURST).qos("run s.toml in --compare rcsp,wfq");
    assert_eq!((run.status, run.stderr.lines().count()), (0, 1));
    assert_in_order(&run.stderr, &["wfq: port `link`", "sp-closed-form"]);
}

#[test]
fn unusable_requests_name_their_cause_and_leave_no_page() {
    let folder = Folder::new(
        format!("{PORT}[[flow]]\nname = 'call'\npriority = 0\n[[flow]]\nname = 'bulk'"),
        BURST,
    );
    for (options, expected) in [
        ("--compare fcfs,wqf", &["`wqf`", "wfq"][..]),
        ("--compare fcfs,wfq", &["under `wfq`", "`call`", "rate"]),
        ("--compare ,", &["name a discipline"]),
        ("--compare fcfs --log log.csv", &["--log", "--compare"]),
        ("--log r.html", &["already uses"]),
    ] {
        folder.qos(&format!("run s.toml in --report r.html {options}")).assert_unusable(expected);
        assert_eq!(std::fs::read_dir(&folder.0).unwrap().count(), 2);
    }
    folder.qos("run s.toml in --report /dev/full").assert_unusable(&["/dev/full", "No space"]);
}
