//! The shadow-state paper's open question: how blocking falls as a port tells more delays apart.

use qos_cli::plot::{Plot, Unit};
use qos_cli::table::Table;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;
use rand_pcg::Pcg64Mcg;

use crate::lab::{Findings, Outcome, Setup, in_parallel};

const CLASSES: [u32; 7] = [1, 2, 4, 8, 16, 32, 64];
const ERLANGS: [f64; 3] = [10.0, 20.0, 40.0];
const MEAN_SECONDS: f64 = 60.0;
/// The first calls find the link empty, and are not counted.
const WARM_UP: usize = 300;

/// Delays go from 5 to 200 ms, evenly on a logarithmic scale.
fn delay_at(part: f64) -> String {
    format!("\"{:.0}us\"", 5_000.0 * 40f64.powf(part))
}

fn blocking(classes: u32, erlangs: f64, calls: usize) -> Outcome<f64> {
    let base = Setup::new(include_str!("../delay-classes.toml"));
    let call = Setup::new(&base.0[base.0.find("[[flow]]").ok_or("its scenario has no call")?..]);
    let delays: Vec<_> =
        (0..classes).map(|class| delay_at(f64::from(class) / f64::from(classes))).collect();
    let mut setup = base.with_only(&[]).with("\"5ms\"", &delays.join(", "))?;
    let (mut random, mut start) = (Pcg64Mcg::seed_from_u64(1), 1.0);
    for number in 0..WARM_UP + calls {
        start += random.sample::<f64, _>(Exp1) * MEAN_SECONDS / erlangs;
        let stop = start + 0.001 + random.sample::<f64, _>(Exp1) * MEAN_SECONDS;
        let call =
            call.with("call", &number.to_string())?.with("\"20ms\"", &delay_at(random.random()))?;
        setup.0 += &call
            .with(
                "start = \"1s\", stop = \"61s\"",
                &format!("start = \"{start:.6}s\", stop = \"{stop:.6}s\""),
            )?
            .0;
    }
    let report = setup.with("\"100s\"", &format!("\"{:.0}s\"", start + 10.0))?.run()?;
    Ok(report.flows[WARM_UP..].iter().filter(|flow| flow.standing.is_refused()).count() as f64
        / calls as f64)
}

pub fn run() -> Outcome<Findings> {
    let cases: Vec<_> =
        CLASSES.into_iter().flat_map(|classes| ERLANGS.map(|erlangs| (classes, erlangs))).collect();
    let blocked = in_parallel(&cases, |&(classes, erlangs)| blocking(classes, erlangs, 20_000))?;
    let rows = || CLASSES.into_iter().zip(blocked.chunks(ERLANGS.len()));
    let titles: Vec<_> = [">classes".into()]
        .into_iter()
        .chain(ERLANGS.map(|erlangs| format!(">{erlangs} erlangs")))
        .collect();
    let mut table = Table::new(&titles);
    rows().for_each(|(classes, shares)| {
        table.row(
            [classes.to_string()]
                .into_iter()
                .chain(shares.iter().map(|share| format!("{:.1}%", share * 100.0))),
        )
    });
    let mut plot = Plot::new("Calls refused", Unit::Share, "delay classes", Unit::Number)
        .may_be_log(true, false);
    for (place, erlangs) in ERLANGS.into_iter().enumerate() {
        plot.line(
            &format!("{erlangs} erlangs"),
            rows().map(|(classes, shares)| (classes.into(), shares[place])),
        );
    }
    Ok(Findings {
        tables: vec![("Shadow state: calls refused (the paper has no figures)", table)],
        plots: vec![plot],
    })
}

#[test]
fn one_class_blocks_as_erlang_s_formula_says_and_more_block_less() {
    // In 5 ms the link sends 4 packets, of which one may be another's. A call that has ended is
    // counted for a period or two, of 2 s.
    let erlang_b = |load: f64| {
        (1..=3).fold(1.0, |fewer, lines| load * fewer / (f64::from(lines) + load * fewer))
    };
    let [one, eight] = [1, 8].map(|classes| blocking(classes, 10.0, 2_000).unwrap());
    assert!((one - erlang_b(10.0 * 63.0 / 60.0)).abs() < 0.03, "{one}");
    assert!(eight < one / 4.0, "{eight}");
}
