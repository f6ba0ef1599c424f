//! What a picker of the user's own can rely on, and what it cannot break.

use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use alternator_lb::{Balancer, Endpoint, PickContext, Picker, Sandbox, Strategy};

use crate::support::{assert_near, hold, node, nodes, placement, share};

#[derive(Clone, Copy)]
struct Custom(fn(&mut PickContext<'_>) -> Option<usize>);

impl Strategy for Custom {
    fn build(&self, _nodes: &[Endpoint]) -> Box<dyn Picker> {
        Box::new(*self)
    }
}

impl Picker for Custom {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        self.0(context)
    }
}

fn four_nodes(strategy: impl Strategy) -> Sandbox {
    let builder = Balancer::builder(nodes(0..4)).strategy(strategy);
    builder.sandbox(1).unwrap()
}

#[test]
fn an_eligible_choice_stands() {
    let sandbox = four_nodes(Custom(|_| Some(2)));
    assert_eq!(placement(&sandbox, 20), [2; 20]);
}

#[test]
fn an_ejected_or_tried_choice_is_replaced() {
    let sandbox = four_nodes(Custom(|_| Some(2)));
    let retry = sandbox.pick_avoiding("key", &nodes(1..4)).unwrap();
    assert_eq!(retry.endpoint(), &node(0));
    sandbox.eject(&node(2));
    assert!(!placement(&sandbox, 100).contains(&2));
}

#[test]
fn replacements_are_spread_evenly() {
    let sandbox = four_nodes(Custom(|_| Some(2)));
    sandbox.eject(&node(2));
    let picks = placement(&sandbox, 3_000);
    for index in [0, 1, 3] {
        assert_near(share(&picks, |pick| pick == index), 1.0 / 3.0, 0.04);
    }
}

#[test]
fn an_index_out_of_range_is_harmless() {
    let sandbox = four_nodes(Custom(|context| {
        assert!(!context.is_eligible(usize::MAX));
        assert_eq!(context.load(usize::MAX), 0.0);
        Some(usize::MAX)
    }));
    assert!(placement(&sandbox, 100).iter().all(|&pick| pick < 4));
}

#[test]
fn a_picker_that_never_chooses_yields_no_node() {
    assert!(four_nodes(Custom(|_| None)).pick("key").is_none());
}

#[test]
fn a_picker_that_panics_leaves_the_balancer_usable() {
    let sandbox = four_nodes(Custom(|context| {
        context.key_hash().expect("this picker needs a key");
        Some(1)
    }));
    let keyless = std::panic::AssertUnwindSafe(|| sandbox.pick_any());
    assert!(std::panic::catch_unwind(keyless).is_err());
    sandbox.set_members(nodes(0..5));
    assert_eq!(placement(&sandbox, 3), [1; 3]);
}

#[test]
fn a_picker_sees_the_load() {
    let sandbox = four_nodes(Custom(|context| {
        (0..context.node_count()).find(|&node| context.load(node) == 4.0 * context.mean_load())
    }));
    let _busy = hold(&sandbox, &node(3), 8);
    assert_eq!(placement(&sandbox, 1), [3]);
}

#[test]
fn a_strategy_builds_once_per_change_from_a_sorted_list() {
    #[derive(Clone, Default)]
    struct Recording(Arc<Mutex<Vec<Vec<Endpoint>>>>);

    impl Strategy for Recording {
        fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
            self.0.lock().unwrap().push(nodes.to_vec());
            Box::new(Custom(|_| Some(0)))
        }
    }

    let recording = Recording::default();
    let sandbox = four_nodes(recording.clone());
    sandbox.set_members([3, 1, 0, 2, 1].map(node).into());
    sandbox.set_members(Vec::new());
    sandbox.set_members([1, 0].map(node).into());
    assert_eq!(*recording.0.lock().unwrap(), [nodes(0..4), nodes(0..2)]);
}

/// Meets the test as a pick begins, and again before it ends.
#[derive(Clone)]
struct Lingering(Arc<Barrier>);

impl Strategy for Lingering {
    fn build(&self, _nodes: &[Endpoint]) -> Box<dyn Picker> {
        Box::new(self.clone())
    }
}

impl Picker for Lingering {
    fn pick(&self, _context: &mut PickContext<'_>) -> Option<usize> {
        self.0.wait();
        self.0.wait();
        Some(0)
    }
}

#[test]
fn a_replaced_picker_is_freed_by_a_refresh_and_never_by_a_pick() {
    let meeting = Arc::new(Barrier::new(2));
    let sandbox = four_nodes(Lingering(Arc::clone(&meeting)));
    // The test and the strategy hold the other two.
    let pickers = || Arc::strong_count(&meeting) - 2;
    sandbox.set_members(nodes(0..5));
    assert_eq!(pickers(), 1);

    thread::scope(|scope| {
        scope.spawn(|| sandbox.pick("key"));
        meeting.wait();
        sandbox.set_members(nodes(0..6));
        meeting.wait();
    });
    assert_eq!(pickers(), 2);
    sandbox.set_members(nodes(0..6));
    assert_eq!(pickers(), 1);
}
