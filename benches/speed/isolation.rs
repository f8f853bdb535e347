//! Shows that counters and answers do not wait for lattices.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use flowme_model::Moment;
use flowme_model::record::Answer;

use crate::harness::{Bench, ENTRIES, FLOWME, median};
use crate::report::{Table, ratio, time};

const SWITCHES: usize = 12;

pub(crate) fn answers_beside_lattices(bench: &Bench) -> Result<()> {
    let (table, queries) = bench.workload(ENTRIES, 100, "90%")?;
    let capture = bench.traffic(&table, 3000)?;
    let tables: Vec<String> = (0..SWITCHES).map(|number| bench.path(&format!("s{number}"))).collect();
    tables.iter().try_for_each(|copy| std::fs::copy(&table, copy).map(drop))?;

    let mut rounds = [Vec::new(), Vec::new()];
    for _ in 0..5 {
        for (rounds, selector) in rounds.iter_mut().zip(["none", "all"]) {
            let mut run = Command::new(FLOWME);
            run.args([
                "run",
                "--json",
                "--interval",
                "50ms",
                "--rate",
                "2000",
                "--lattice",
                selector,
                "--queries",
                &queries,
                "--pcap",
                &capture,
            ]);
            rounds.push(observe(run.arg("--flows").args(&tables))?);
        }
    }
    let [none, all] = rounds.map(|rounds| [0, 1].map(|figure| median(rounds.iter().map(|round| round[figure]))));
    let mut figures = Table::new(&["`--lattice`", ">Until all switches count", ">From a window's end to its answer"]);
    figures.row(["`none`".to_owned(), time(none[0]), time(none[1])]);
    let beside = [0, 1].map(|figure| format!("{}, {}", time(all[figure]), ratio(all[figure], none[figure])));
    figures.row(["`all`".to_owned()].into_iter().chain(beside));
    figures.publish("isolation")
}

/// The milliseconds until the first complete answer with traffic, and the median delay of the answers from then on.
fn observe(run: &mut Command) -> Result<[f64; 2]> {
    let start = Instant::now();
    let mut child = run.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (mut counting, mut delays) = (None, Vec::new());
    let millis = |duration: Duration| duration.as_secs_f64() * 1000.0;
    for line in BufReader::new(child.stdout.take().context("no output")?).lines() {
        let answer = Answer::decode(line?.as_bytes())?;
        counting = counting.or((answer.complete && answer.packets > 0).then(|| start.elapsed()));
        let now = Moment::default() + SystemTime::UNIX_EPOCH.elapsed()?;
        delays.extend(counting.map(|_| millis(now.since(answer.end))));
    }
    ensure!(child.wait()?.success(), "the run failed");
    Ok([millis(counting.context("no answer had traffic")?), median(delays)])
}
