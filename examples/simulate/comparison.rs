//! Running every balancer in every case of some scenarios.

use std::cmp::Reverse;
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::plan::{Case, Plan};
use crate::run::run;
use crate::scenario::Scenario;
use crate::trace::Trace;

pub struct Comparison {
    pub scenario: Scenario,
    /// Each with a run of each of the scenario's contenders, in their order.
    pub cases: Vec<(Case, Vec<Trace>)>,
}

/// Runs on all cores. The results do not depend on how many there are.
pub fn compare(scenario: Scenario, clients: Option<usize>, seed: u64) -> Comparison {
    let (cases, contenders) = (scenario.cases(clients), scenario.contenders());
    let plans = |&case: &Case| contenders.iter().map(move |&it| scenario.plan(case, it));
    let jobs: Vec<(Plan, OnceLock<Trace>)> =
        cases.iter().flat_map(plans).map(|plan| (plan, OnceLock::new())).collect();
    // The longest go first, so that the threads finish together.
    let mut queue: Vec<_> = jobs.iter().collect();
    queue.sort_by_key(|(plan, _)| Reverse(plan.seconds() * plan.case.fleet.requests_per_second));
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| {
                while let Some((plan, trace)) = queue.get(next.fetch_add(1, Relaxed)) {
                    trace.get_or_init(|| run(plan, seed));
                }
            });
        }
    });
    let mut traces = jobs.into_iter().filter_map(|(_, trace)| trace.into_inner());
    let with_runs = |case| (case, traces.by_ref().take(contenders.len()).collect());
    Comparison { scenario, cases: cases.into_iter().map(with_runs).collect() }
}
