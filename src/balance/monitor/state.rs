//! A node's health as users see it.

use std::fmt;

use serde::Serialize;

/// Whether a node takes traffic, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case", tag = "state", content = "reason")]
#[non_exhaustive]
pub enum NodeState {
    /// It takes its full share.
    Healthy,
    /// It is new, and its share is growing.
    FadingIn,
    /// It is out of rotation, and is used only when no healthy node is left.
    Ejected(Symptom),
    /// It takes one request at a time, to show that it has recovered.
    OnTrial(Symptom),
}

/// Why a node was taken out of rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Symptom {
    /// Connections to it fail.
    Unreachable,
    /// It stopped answering while its peers went on.
    Hung,
    /// It fails many more requests than its peers.
    Failing,
    /// Most of its answers take much longer than its peers'.
    Slow,
    /// It fails its [active checks](crate::HealthCheck).
    FailedCheck,
}

impl NodeState {
    /// The reason, if the node is ejected or on trial.
    pub fn symptom(self) -> Option<Symptom> {
        match self {
            Self::Healthy | Self::FadingIn => None,
            Self::Ejected(symptom) | Self::OnTrial(symptom) => Some(symptom),
        }
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Healthy => f.pad("healthy"),
            Self::FadingIn => f.pad("fading in"),
            Self::Ejected(symptom) => f.pad(&format!("ejected ({symptom})")),
            Self::OnTrial(symptom) => f.pad(&format!("on trial ({symptom})")),
        }
    }
}

impl fmt::Display for Symptom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unreachable => "unreachable",
            Self::Hung => "hung",
            Self::Failing => "failing",
            Self::Slow => "slow",
            Self::FailedCheck => "failed check",
        })
    }
}
