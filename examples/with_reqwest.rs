//! A `Balancer` chooses the node, and reqwest sends the request. One of the nodes is down.

mod pods;

use std::time::Duration;

use alternator_lb::{Balancer, BoxError, Outcome, Ring};
use tokio::net::TcpSocket;

const ATTEMPTS: usize = 3;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut nodes = pods::start(2).await?;
    // A port that is ours, but where nothing listens.
    let down = TcpSocket::new_v4()?;
    down.bind("127.0.0.1:0".parse()?)?;
    nodes.push(format!("http://{}", down.local_addr()?).parse()?);

    let balancer = Balancer::builder(nodes).strategy(Ring::new()).connect().await?;
    let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(1)).build()?;

    for product in ["boots", "scarf", "gloves", "belt", "coat", "boots"] {
        println!("{product:8} {}", fetch(&balancer, &http, product).await?);
    }
    for node in balancer.stats().nodes {
        let (requests, failures) = (node.requests, node.failures);
        println!("{}: {requests} requests, {failures} failed", node.endpoint);
    }
    Ok(())
}

async fn fetch(balancer: &Balancer, http: &reqwest::Client, id: &str) -> Result<String, BoxError> {
    let mut tried = Vec::new();
    loop {
        let lease = balancer.pick_avoiding(id, &tried)?;
        tried.push(lease.endpoint().clone());
        let url = format!("{}/products/{id}", lease.endpoint().url());
        // The lease is held until the body is read, since the node is busy until then.
        let result = async { http.get(url).send().await?.error_for_status()?.text().await }.await;
        let outcome = match &result {
            Ok(_) => Outcome::Success,
            Err(error) if error.status().is_some_and(|s| s.is_client_error()) => Outcome::Success,
            Err(error) if error.is_connect() => Outcome::Unreachable,
            Err(_) => Outcome::Failure,
        };
        lease.finish(outcome);
        if outcome == Outcome::Success || tried.len() == ATTEMPTS {
            return Ok(result?);
        }
    }
}
