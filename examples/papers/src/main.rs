//! Reruns the papers' experiments, and prints our figures beside theirs.

mod blocking;
mod bsfq;
mod burstiness;
mod estimates;
mod isolation;
mod jitter;
mod lab;
mod premium;
mod queue_size;
mod statistical;
mod statistical_gain;
mod testbed;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use clap::builder::PossibleValuesParser;
use lab::{Findings, Outcome};

type Experiment = fn() -> Outcome<Findings>;

/// At the paper's own length, it takes longer than all the others together.
const ONLY_BY_NAME: &str = "bsfq-delays-in-full";

const EXPERIMENTS: [(&str, Experiment); 13] = [
    ("bsfq-delays", || bsfq::delays(500)),
    (ONLY_BY_NAME, || bsfq::delays(5_000)),
    ("bsfq-losses", bsfq::losses),
    ("burstiness", burstiness::run),
    ("jitter", jitter::run),
    ("statistical", statistical::run),
    ("statistical-gain", statistical_gain::run),
    ("isolation", isolation::run),
    ("queue-size", queue_size::run),
    ("testbed", testbed::run),
    ("estimates", estimates::run),
    ("premium", premium::run),
    ("blocking", blocking::run),
];

/// Rerun the papers' experiments, and print our figures beside theirs.
#[derive(Parser)]
struct Arguments {
    /// The experiments to run; by default all but bsfq-delays-in-full
    #[arg(value_parser = PossibleValuesParser::new(EXPERIMENTS.map(|(name, _)| name)))]
    names: Vec<String>,
    /// Draw each one's plots as NAME.svg in this folder
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
}

fn run(Arguments { names, plots }: Arguments) -> Outcome<()> {
    let is_wanted = |name: &str| {
        (names.is_empty() && name != ONLY_BY_NAME) || names.iter().any(|wanted| wanted == name)
    };
    if let Some(folder) = &plots {
        std::fs::create_dir_all(folder)
            .map_err(|error| format!("{}: {error}", folder.display()))?;
    }
    for (name, experiment) in EXPERIMENTS.into_iter().filter(|(name, _)| is_wanted(name)) {
        let findings = experiment().map_err(|error| format!("{name}: {error}"))?;
        for (title, table) in &findings.tables {
            writeln!(std::io::stdout(), "{title}\n{}", table.render())?;
        }
        if let Some(folder) = plots.as_ref().filter(|_| !findings.plots.is_empty()) {
            let file = folder.join(name).with_extension("svg");
            std::fs::write(&file, qos_cli::plot::svg(&findings.plots)?)
                .map_err(|error| format!("{}: {error}", file.display()))?;
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::from(2)
}
