//! From how many flows each statistical model admits more than the deterministic test.

use qos_cli::plot::{Plot, Unit};
use qos_cli::table::Table;
use qos_core::{Length, Port, PortConfig, Rate};

use crate::lab::{Findings, Outcome, Source, in_parallel, millis};

const MODELS: [&str; 2] = ["binomial", "regulated"];
const PACKET: Length = Length::bytes(200);
const DELAY_MS: f64 = 20.0;

const SOURCES: [(&str, Source); 3] = [
    ("bursts of 2 packets", Source { xmin: 1.0, xave: 50.0, interval: 100.0 }),
    ("bursts of 10 packets", Source { xmin: 1.0, xave: 10.0, interval: 100.0 }),
    ("bursts of 33 packets", Source { xmin: 1.0, xave: 5.0, interval: 165.0 }),
];

/// The most such flows that a link takes.
fn most(source: Source, test: &str, kbit: u64) -> Outcome<u32> {
    let mut config = PortConfig::new(Rate::kbit(kbit));
    (config.link.max_packet, config.admission) = (PACKET, Some(test.parse()?));
    config.reserves_buffers = false;
    let mut port = Port::<()>::new(&qos_sim::registry()?, "rj+fcfs", config)?;
    let spec = source.spec().hop_delay(millis(DELAY_MS));
    let counts: Vec<u32> = (1..1 << 16).collect();
    Ok(counts.partition_point(|&count| port.quote(&spec.clone().copies(count), None).is_ok())
        as u32)
}

/// The deterministic test's flows, and each model's.
fn counts(source: Source, kbit: u64) -> Outcome<(u32, [u32; 2])> {
    let [first, second] =
        MODELS.map(|model| most(source, &format!("statistical(model={model})"), kbit));
    Ok((most(source, "fcfs", kbit)?, [first?, second?]))
}

pub fn run() -> Outcome<Findings> {
    let links: Vec<u64> = (0..110).map(|step| (300.0 * 1.08f64.powi(step)) as u64).collect();
    let mut table = Table::new(&["source", "model", ">gains from", ">gain at 1,000"]);
    let mut plots = Vec::new();
    for (name, source) in SOURCES {
        let mut points = in_parallel(&links, |&kbit| counts(source, kbit))?;
        points.retain(|&(sure, _)| (1..=1_100).contains(&sure));
        let title = format!("Times as many flows: {name}");
        let across = "flows that the deterministic test admits";
        let mut plot =
            Plot::new(&title, Unit::Number, across, Unit::Number).may_be_log(true, false);
        for (at, model) in MODELS.into_iter().enumerate() {
            let gains: Vec<_> = points
                .iter()
                .map(|&(sure, own)| (f64::from(sure), f64::from(own[at]) / f64::from(sure)))
                .collect();
            let from = gains.iter().rev().take_while(|&&(_, gain)| gain > 1.0).last();
            let at_1000 = gains.iter().min_by_key(|(sure, _)| (sure - 1e3).abs() as u32);
            table.row([
                name.to_string(),
                model.to_string(),
                from.map_or("never".into(), |(sure, _)| sure.to_string()),
                at_1000.map_or_else(String::new, |(_, gain)| format!("{gain:.2}")),
            ]);
            plot.line(model, gains);
        }
        plots.push(plot);
    }
    Ok(Findings {
        tables: vec![("Statistical admission beside the deterministic test", table)],
        plots,
    })
}

#[test]
fn both_models_gain_on_a_large_link() {
    let (sure, own) = counts(SOURCES[2].1, 200_000).unwrap();
    // A burst's last packet comes after 32 ms. In 20 ms more the link has sent 6,500, one of them another's.
    assert!(sure == 6_499 / 33 && own.iter().all(|&own| own > sure), "{sure}, {own:?}");
}
