//! A capture under all the billing queries, against one pass of tcpdump with one filter.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{Workload, frames_in, write_capture};
use crate::harness::{Bench, FLOWME};
use crate::process::{on_one_core, output, times};
use crate::report::Bound::AtMost;
use crate::report::{Table, ratio, target, time};

const DISTINCT_PACKETS: usize = 10_000;
const ROUNDS: usize = 300;

pub(crate) fn against_tcpdump(bench: &Bench) -> Result<()> {
    let billing = Workload::billing()?;
    let (queries, frames) = (billing.file(bench)?, frames_in(&billing.traffic(bench, DISTINCT_PACKETS)?)?);
    let (mut figures, mut ratios) =
        (Table::new(&["Capture", ">tcpdump, one filter", ">FlowME, 1,000 queries", ">Ratio"]), Vec::new());
    for (name, kept) in [("Whole frames", usize::MAX), ("The first 96 bytes of each", 96)] {
        let capture = bench.path("billing.pcap");
        write_capture(&capture, &frames, kept, ROUNDS)?;
        let tcpdump = ["tcpdump", "--count", "-r", &capture, "dst net 10.0.0.0/24"];
        let flowme = [FLOWME, "run", "--json", "--pcap", &capture, "--queries", &queries];

        let answers = output(&flowme)?;
        let answer = answers.lines().rfind(|line| line.starts_with(r#"{"query":"0","#)).context("no answer")?;
        let packets = serde_json::from_str::<Value>(answer)?["total_packets"].clone();
        ensure!(
            output(&tcpdump)?.trim() == format!("{packets} packets"),
            "tcpdump finds another number than {packets}"
        );
        let [theirs, ours] = on_one_core(|| times(7, [&tcpdump, &flowme]))?;
        figures.row([name.to_owned(), time(theirs), time(ours), ratio(ours, theirs)]);
        ratios.push(ours / theirs);
    }
    figures.publish("capture")?;
    target("3 million packets of a capture under the billing queries", &AtMost(5.0, "× one pass of tcpdump"), &ratios)
}
