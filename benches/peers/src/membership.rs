//! A membership change in a large fleet: what it costs, and whether requests wait for it.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use alternator_lb::{Balancer, BoxError, Discover, Endpoint, Membership, Outcome};
use anyhow::{Context, Result, ensure};
use pingora_ketama::Continuum;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use crate::contest::{Contender, Contest};
use crate::machine::{Machine, cpu_time, runtime_on};
use crate::picking::{KEYS, bounded_ring, buckets};
use crate::report::Target;
use crate::stopwatch::Stopwatch;
use crate::workload::endpoints;

const NODES: usize = 1000;

pub fn contest(machine: Machine) -> Result<Contest> {
    let method = "`change` is the CPU time of all threads, from a discovery source's word that \
        one of 1,000 nodes was replaced until the new list is in use. `ketama-build` is that of \
        `Continuum::new`. The `wait` rows give the longest pause in a turn between picks that a \
        single-threaded runtime makes without a break: while changes follow each other, while \
        there are none, while they are built on that very thread, and while it sleeps until \
        another has built them. A request that waited for a change would pause for about as long \
        as one takes, as the last two show; a tenth of that is allowed. Time that the core gives \
        to other processes or to the hypervisor is left out.";
    let mut contest = Contest::new("A membership change at 1,000 nodes", method, &["µs"]);
    let buckets = buckets(NODES);
    contest.enter("ketama-build", move |time| {
        cpu_per_call(time, || {
            black_box(Continuum::new(black_box(&buckets)));
            Ok(())
        })
    });
    let mut fleet = Fleet::new(machine.client)?;
    contest.enter("change", move |time| cpu_per_call(time, || fleet.change()));
    contest.enter("wait-during-changes", wait_during_changes(machine)?);
    contest.enter("wait-without-changes", wait_without_changes(machine)?);
    contest.enter("wait-if-built-in-place", control(machine, |change| change())?);
    let asleep = |change: &Change<'_>| thread::scope(|scope| drop(scope.spawn(change)));
    contest.enter("wait-if-blocked", control(machine, asleep)?);

    contest.ratio("change", "ketama-build", Target::AtMost(1.5));
    contest.ratio("wait-during-changes", "change", Target::AtMost(0.1));
    contest.ratio("wait-without-changes", "change", Target::None);
    contest.ratio("wait-if-built-in-place", "change", Target::AtLeast(0.5));
    contest.ratio("wait-if-blocked", "change", Target::AtLeast(0.5));
    Ok(contest)
}

fn cpu_per_call(time: Duration, mut call: impl FnMut() -> Result<()>) -> Result<f64> {
    let (start, cpu, mut calls) = (Instant::now(), cpu_time(), 0);
    while calls == 0 || start.elapsed() < time {
        call()?;
        calls += 1;
    }
    Ok(((cpu_time() - cpu) / calls).as_secs_f64() * 1e6)
}

fn wait_during_changes(machine: Machine) -> Result<impl Contender> {
    let mut fleet = Fleet::new(machine.second)?;
    Ok(move |time| {
        let changes = repeat(time, async || fleet.announcer.replace_a_node().await);
        fleet.runtime.block_on(longest_pause(&fleet.balancer, changes))
    })
}

fn wait_without_changes(machine: Machine) -> Result<impl Contender> {
    let fleet = Fleet::new(machine.second)?;
    Ok(move |time| {
        let nothing = async {
            tokio::time::sleep(time).await;
            Ok(())
        };
        fleet.runtime.block_on(longest_pause(&fleet.balancer, nothing))
    })
}

type Change<'a> = dyn Fn() + Sync + 'a;

/// Shows that the measurement sees a wait when there is one.
fn control(machine: Machine, wait_for: fn(&Change<'_>)) -> Result<impl Contender> {
    let fleet = Fleet::new(machine.second)?;
    let mut lists = Lists::new()?;
    let sandbox = Balancer::builder(lists.next()).strategy(bounded_ring()).sandbox(1)?;
    Ok(move |time| {
        let changes = repeat(time, async || {
            let list = lists.next();
            wait_for(&|| sandbox.set_members(list.clone()));
            tokio::task::yield_now().await;
            Ok(())
        });
        fleet.runtime.block_on(longest_pause(&fleet.balancer, changes))
    })
}

async fn repeat(time: Duration, mut step: impl AsyncFnMut() -> Result<()>) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < time {
        step().await?;
    }
    Ok(())
}

/// Picks until `meanwhile` ends. It yields after each pick, so a pause shows a wait for a lock
/// and a wait for the runtime's thread alike.
async fn longest_pause(
    balancer: &Balancer,
    meanwhile: impl Future<Output = Result<()>>,
) -> Result<f64> {
    let (mut stopwatch, mut longest) = (Stopwatch::start()?, Duration::ZERO);
    let picks = async {
        for key in KEYS.iter().cycle() {
            balancer.pick(key)?.finish(Outcome::Success);
            longest = longest.max(stopwatch.lap()?);
            tokio::task::yield_now().await;
        }
        Ok(())
    };
    tokio::select! {
        biased;
        result = picks => result,
        result = meanwhile => result,
    }?;
    Ok(longest.max(stopwatch.lap()?).as_secs_f64() * 1e6)
}

/// A balancer whose discovery is told what to list.
struct Fleet {
    balancer: Balancer,
    announcer: Announcer,
    runtime: Runtime,
}

impl Fleet {
    /// Work that the balancer hands to another thread runs on `helper_core`.
    fn new(helper_core: usize) -> Result<Self> {
        let runtime = runtime_on(&mut Builder::new_current_thread(), vec![helper_core])?;
        let mut lists = Lists::new()?;
        let (sender, receiver) = watch::channel(lists.next());
        let builder = Balancer::builder(Announced(receiver)).strategy(bounded_ring());
        let balancer = runtime.block_on(builder.connect())?;
        let announcer = Announcer { lists, sender, membership: balancer.membership() };
        Ok(Self { balancer, announcer, runtime })
    }

    fn change(&mut self) -> Result<()> {
        self.runtime.block_on(self.announcer.replace_a_node())
    }
}

/// Two lists by turns, which differ in one node.
struct Lists {
    nodes: Vec<Endpoint>,
    first: usize,
}

impl Lists {
    fn new() -> Result<Self> {
        Ok(Self { nodes: endpoints(NODES + 1)?, first: 0 })
    }

    fn next(&mut self) -> Vec<Endpoint> {
        self.first ^= 1;
        self.nodes[self.first..][..NODES].to_vec()
    }
}

struct Announcer {
    lists: Lists,
    sender: watch::Sender<Vec<Endpoint>>,
    membership: Membership,
}

impl Announcer {
    async fn replace_a_node(&mut self) -> Result<()> {
        let list = self.lists.next();
        let ends = [list[0].clone(), list[NODES - 1].clone()];
        self.sender.send(list)?;
        let members = self.membership.changed().await.context("the balancer has ended")?;
        let is_published = members.len() == NODES && ends.iter().all(|end| members.contains(end));
        ensure!(is_published, "the balancer published another list than it was given");
        Ok(())
    }
}

struct Announced(watch::Receiver<Vec<Endpoint>>);

impl Discover for Announced {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        Ok(self.0.borrow_and_update().clone())
    }

    async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}
