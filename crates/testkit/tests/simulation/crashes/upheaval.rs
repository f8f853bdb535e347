//! Long outages, and switches that join, leave, and change their labels or their identity.

use std::time::Duration;

use flowme_model::record::LiveQuery;

use super::Schedule;
use super::server::Fate;

impl Schedule {
    pub(super) fn upheave(&mut self, number: usize) {
        let (host, until) = (&mut self.hosts[number], self.now + Duration::from_millis(self.rng.u64(1000..8000)));
        match self.rng.u8(..12) {
            0 | 1 => self.server.kill_until(until, &mut self.rng),
            2 => host.frozen_until = until,
            3 | 4 => self.now = self.now + Duration::from_millis(self.rng.u64(500..3000)),
            5 | 6 => host.is_member = true,
            7 | 8 => self.toggle_by_switch(),
            _ if self.is_lossless => {}
            9 => host.remove(),
            10 => host.replace_hardware(),
            _ => host.relabel(),
        }
    }

    fn toggle_by_switch(&mut self) {
        let toggle = |query: LiveQuery| {
            let mut spec = query.spec.clone();
            spec.by_switch ^= self.rng.bool();
            query.with_options(spec, self.now)
        };
        self.server.queries = std::mem::take(&mut self.server.queries).into_iter().map(toggle).collect();
    }
}

#[test]
fn a_loss_is_judged_by_the_old_labels_although_the_plan_has_the_new_ones() {
    for seed in 0..10 {
        let mut schedule = Schedule::new(seed, false);
        schedule.is_lossless = false;
        (0..200).for_each(|_| schedule.send_packet());
        let Schedule { hosts, server, now, rng, .. } = &mut schedule;
        hosts[0].relabel();
        // This agent registers, and dies before its first reading is out.
        hosts[0].run_agent(0, false, *now);
        server.step(hosts, Fate::Thorough, *now, rng);
        hosts[0].kill_agent();
        hosts[0].hardware.lock().unwrap().entries.clear();
        schedule.settle();
        schedule.check();
    }
}
