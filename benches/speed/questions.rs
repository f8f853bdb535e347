//! How many of an operator's questions about OVN get the true answer, in each way of counting.

use anyhow::Result;
use flowme_testkit::ovn::Ovn;
use flowme_testkit::questions::{QUESTIONS, Traffic};
use flowme_testkit::total;

use crate::harness::{Bench, FLOWME};
use crate::process::Running;
use crate::report::{Table, count};

pub(crate) fn against_tcpdump(bench: &Bench) -> Result<()> {
    let queries = bench.write("questions", &QUESTIONS.map(|question| question.0).join("\n"))?;
    let mut figures = Table::new(&["Way of counting", ">Exact", ">Flagged as not exact", ">Wrong without a flag"]);
    for (way, flags) in [("Only reading, the default", &[][..]), ("`--probe`", &["--probe"])] {
        let (ovn, mut traffic) = (Ovn::start(), Traffic::with_seed(1));
        let run = [FLOWME, "run", "--json", "--ovs", &ovn.ovs.path("br-int.mgmt"), "--queries", &queries];
        let flowme = Running::start(&[&run, flags].concat())?;
        flowme.complete_window(QUESTIONS.len())?;
        traffic.send(&ovn);
        ovn.ovs.settle();
        flowme.answers_for(std::time::Duration::from_secs(2))?;

        let [mut exact, mut flagged, mut wrong] = [0; 3];
        for (answer, (_, vms, filter)) in flowme.complete_window(QUESTIONS.len())?.iter().zip(QUESTIONS) {
            match (answer["exact"] == true, total(answer) == traffic.count(vms, filter)) {
                (true, true) => exact += 1,
                (false, _) => flagged += 1,
                (true, false) => wrong += 1,
            }
        }
        figures.row([way.to_owned()].into_iter().chain([exact, flagged, wrong].map(count)));
    }
    figures.publish("questions")
}
