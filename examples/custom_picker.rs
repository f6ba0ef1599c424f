//! A strategy of your own: rendezvous hashing, tried out in a sandbox.
//!
//! The picker only ranks nodes. Health, fade-in, zones and retries reach it as eligibility.

use alternator_lb::{Balancer, BoxError, Endpoint, PickContext, Picker, Sandbox, Strategy};
use xxhash_rust::xxh64::xxh64;

struct Rendezvous;

impl Strategy for Rendezvous {
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        let seeds = nodes.iter().map(|node| xxh64(node.id().as_bytes(), 0));
        Box::new(RendezvousPicker { seeds: seeds.collect() })
    }
}

struct RendezvousPicker {
    seeds: Vec<u64>,
}

impl Picker for RendezvousPicker {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let key = context.key_hash().unwrap_or_else(|| context.random());
        (0..context.node_count())
            .filter(|&node| context.is_eligible(node))
            .max_by_key(|&node| xxh64(&key.to_le_bytes(), self.seeds[node]))
    }
}

fn main() -> Result<(), BoxError> {
    let nodes = Endpoint::parse_list("127.0.0.1:8001, 127.0.0.1:8002, 127.0.0.1:8003")?;
    // `connect` in place of `sandbox` gives a real balancer. A sandbox dials nothing.
    let sandbox = Balancer::builder(nodes.clone()).strategy(Rendezvous).sandbox(1)?;

    show_placement(&sandbox);
    println!("With {} ejected, only its keys move:", nodes[0]);
    sandbox.eject(&nodes[0]);
    show_placement(&sandbox);
    Ok(())
}

fn show_placement(sandbox: &Sandbox) {
    for product in ["boots", "scarf", "gloves", "belt", "coat", "hat"] {
        if let Some(lease) = sandbox.pick(product) {
            println!("  {product:8} {}", lease.endpoint());
        }
    }
}
