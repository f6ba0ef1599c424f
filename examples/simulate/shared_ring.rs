//! One copy of the ring's table for all the clients of a run.
//!
//! The table never changes, and each client keeps its own view of load and health, so sharing
//! alters no pick. It keeps the table in the processor's cache, as it would be in a real client.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use alternator_lb::{BoxError, Endpoint, PickContext, Picker, Ring, Strategy};

#[derive(Clone)]
pub struct SharedRing {
    ring: Ring,
    pickers: Arc<Mutex<HashMap<Vec<Endpoint>, SharedPicker>>>,
}

#[derive(Clone)]
struct SharedPicker(Arc<dyn Picker>);

impl SharedRing {
    pub fn new(ring: Ring) -> Self {
        Self { ring, pickers: Arc::default() }
    }
}

impl Strategy for SharedRing {
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        let mut pickers = self.pickers.lock().expect("building a ring does not panic");
        let build = || SharedPicker(self.ring.build(nodes).into());
        Box::new(pickers.entry(nodes.to_vec()).or_insert_with(build).clone())
    }

    fn validate(&self) -> Result<(), BoxError> {
        self.ring.validate()
    }

    fn validate_nodes(&self, nodes: &[Endpoint]) -> Result<(), BoxError> {
        self.ring.validate_nodes(nodes)
    }
}

impl Picker for SharedPicker {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        self.0.pick(context)
    }
}
