//! Scenarios, captures, traces, and the text of settings.

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::LazyLock;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use qos_core::{Choice, Discipline, Port, PortConfig, Rate, Size, Span};
use qos_sim::{Input, Outputs, Scenario};

use crate::{REGISTRY, rest};

pub fn scenario(input: &mut Unstructured<'_>) -> Result<()> {
    let checked = Scenario::parse("fuzz", rest(input)?)
        .and_then(|scenario| qos_sim::check(&REGISTRY, &scenario));
    if let Err(error) = checked {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
    Ok(())
}

static DOMAIN: LazyLock<Scenario> = LazyLock::new(|| {
    let text = r#"
        port = [
            { name = "a", rate = "1Gbit", discipline = "cjvc(label=option)", buffer = "50kB", best_effort = "fq-codel" },
            { name = "b", rate = "1Gbit", discipline = "cjvc(label=option)", buffer = "50kB" },
        ]
        flow = [
            { name = "udp", match = { proto = "udp", dst_port = "0-9999" }, rate = "1Mbit", burst = "4kB" },
            { name = "tagged", match = { vlan = 7, dscp = "ef" }, best_effort = true },
            { name = "each", match = { split = "5-tuple", max_flows = 4 }, rate = "1Mbit", burst = "4kB" },
        ]
    "#;
    Scenario::parse("domain", text.as_bytes()).unwrap()
});

pub fn input(input: &mut Unstructured<'_>) -> Result<()> {
    let bytes = rest(input)?;
    let _ = qos_sim::decode(Input::new("fuzz", bytes), |_, _, _| Ok(()));
    let (mut log, mut capture, mut outputs) =
        (std::io::sink(), std::io::sink(), Outputs::default());
    outputs.log_to("log", &mut log);
    outputs.capture_to("a", "capture", &mut capture);
    for flow in qos_sim::run(&REGISTRY, &DOMAIN, Some(Input::new("fuzz", bytes)), outputs)
        .into_iter()
        .flat_map(|report| report.flows)
    {
        assert_eq!(flow.offered.packets, flow.sent.packets + flow.drops.values().sum::<u64>());
        assert!(!flow.conduct.is_some_and(|conduct| conduct.is_broken), "{flow:?}");
    }
    Ok(())
}

fn reads_back<T: FromStr + Display + PartialEq + Debug>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}

/// Lines of a discipline, an admission test and a manager of best effort.
pub fn settings(input: &mut Unstructured<'_>) -> Result<()> {
    let text = String::from_utf8_lossy(rest(input)?);
    for line in text.lines() {
        [
            reads_back::<Rate>,
            reads_back::<Size>,
            reads_back::<Span>,
            reads_back::<Choice>,
            reads_back::<Discipline>,
        ]
        .iter()
        .for_each(|check| check(line));
    }
    let (mut lines, mut config) = (text.lines(), PortConfig::new(Rate::mbit(10)));
    let discipline = lines.next().unwrap_or_default();
    [config.admission, config.best_effort] = [(); 2].map(|()| lines.next()?.parse().ok());
    config.buffer = Size::bytes(10_000);
    drop(Port::<()>::new(&REGISTRY, discipline, config));
    Ok(())
}
