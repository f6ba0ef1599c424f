//! The ring against picks recorded from Skipper's own code.

use std::path::Path;

use alternator_lb::{Balancer, Endpoint, Ring, Sandbox};
use serde::Deserialize;

#[derive(Deserialize)]
struct Vectors {
    cases: Vec<Case>,
    bounded: Vec<BoundedCase>,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    endpoints: Vec<String>,
    keys: Vec<String>,
    owners: Vec<usize>,
}

#[derive(Deserialize)]
struct BoundedCase {
    #[serde(flatten)]
    case: Case,
    balance_factor: f64,
    in_flight: Vec<usize>,
    unavailable: Vec<usize>,
}

fn vectors() -> Vectors {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/skipper-ring.json");
    let vectors: Vectors = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert!(!vectors.cases.is_empty() && !vectors.bounded.is_empty());
    vectors
}

impl Case {
    fn nodes(&self) -> Vec<Endpoint> {
        let parse = |url: &String| url.parse().unwrap();
        self.endpoints.iter().map(parse).collect()
    }

    fn sandbox(&self, ring: Ring) -> Sandbox {
        let builder = Balancer::builder(self.nodes()).strategy(ring);
        builder.sandbox(0).unwrap()
    }

    /// Checks that `pick` names the endpoint that Skipper chose, for every key.
    fn check(&self, pick: impl Fn(&str) -> String) {
        assert!(!self.keys.is_empty(), "{}", self.name);
        assert_eq!(self.keys.len(), self.owners.len(), "{}", self.name);
        for (key, &owner) in self.keys.iter().zip(&self.owners) {
            assert_eq!(pick(key), self.endpoints[owner], "{}: {key:?}", self.name);
        }
    }
}

#[test]
fn a_balancer_picks_the_owner_that_skipper_does() {
    for case in vectors().cases {
        let sandbox = case.sandbox(Ring::new());
        case.check(|key| sandbox.pick(key).unwrap().endpoint().id().to_owned());
    }
}

#[test]
fn a_layout_names_the_owner_that_skipper_does() {
    for case in vectors().cases {
        let layout = Ring::new().layout(&case.nodes());
        case.check(|key| case.endpoints[layout.owner(key).unwrap()].clone());
    }
}

#[test]
fn bounded_load_spills_over_where_skipper_does() {
    for bounded in vectors().bounded {
        let case = &bounded.case;
        let nodes = case.nodes();
        let sandbox = case.sandbox(Ring::new().balance_factor(bounded.balance_factor));
        let mut held = Vec::new();
        for (node, &requests) in nodes.iter().zip(&bounded.in_flight) {
            held.extend((0..requests).map(|_| sandbox.occupy(node).unwrap()));
        }
        for &node in &bounded.unavailable {
            sandbox.eject(&nodes[node]);
        }
        case.check(|key| sandbox.pick(key).unwrap().endpoint().id().to_owned());
    }
}
