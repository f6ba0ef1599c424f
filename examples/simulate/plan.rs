//! What one run is to simulate.

use crate::client::Contender;
use crate::model::{Fleet, Micros, SECOND, Traffic};

/// The pod that freezes, is weak or restarts.
pub const AFFECTED_POD: usize = 0;
pub const FREEZE_SECONDS: u32 = 3;
/// How busy the other pods are when one is weak. It then gets 1.4 times what it can do.
pub const UTILIZATION: f64 = 0.7;
/// How long a pod that restarts refuses connections.
pub const DOWNTIME: Micros = SECOND;
/// A rolling restart replaces this many groups of pods, one every so many seconds.
pub const RESTART_GROUPS: u32 = 6;
pub const SECONDS_PER_GROUP: u32 = 5;

#[derive(Clone, Copy, PartialEq)]
pub enum Event {
    Nothing,
    /// This many empty pods join.
    ScaleUp(usize),
    Freeze,
    /// One pod's capacity halves.
    Weakening,
    Restart,
    RollingRestart,
}

/// The conditions under which balancers are compared.
#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub fleet: Fleet,
    pub clients: usize,
    pub traffic: Traffic,
    pub origin_time: Micros,
    pub event: Event,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Plan {
    pub case: Case,
    pub contender: Contender,
    pub seconds_before: u32,
    pub seconds_after: u32,
}

impl Plan {
    pub fn seconds(&self) -> u32 {
        self.seconds_before + self.seconds_after
    }

    /// The most pods that there are at any time.
    pub fn pods(&self) -> usize {
        self.case.fleet.pods + if let Event::ScaleUp(added) = self.case.event { added } else { 0 }
    }

    /// When `pod` restarts, if it does.
    pub fn restart_of(&self, pod: usize) -> Option<Micros> {
        let since_event = match self.case.event {
            Event::Restart if pod == AFFECTED_POD => 0,
            Event::RollingRestart => pod as u32 % RESTART_GROUPS * SECONDS_PER_GROUP,
            _ => return None,
        };
        Some((self.seconds_before + since_event) * SECOND)
    }

    /// The pod to which the event happens.
    pub fn watched_pod(&self) -> usize {
        if matches!(self.case.event, Event::ScaleUp(_)) { self.pods() - 1 } else { AFFECTED_POD }
    }
}
