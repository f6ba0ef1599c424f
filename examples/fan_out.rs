//! Fetches a batch of products, each from the pod that caches it, under one deadline.

mod pods;

use std::time::Duration;

use alternator_lb::{BoxError, Client, Ring};
use http::Request;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let client = Client::builder(pods::start(3).await?).strategy(Ring::new()).connect().await?;

    let products = ["boots", "scarf", "slow", "gloves", "missing", "boots"];
    let mut batch = Vec::new();
    for product in products {
        batch.push((product, Request::get(format!("/products/{product}")).body("")?));
    }
    let results = client.fan_out(batch).concurrency(4).deadline(Duration::from_millis(500)).await;

    // The slow product costs the others nothing.
    for (product, result) in products.iter().zip(results) {
        match result {
            Ok(response) => {
                let body = String::from_utf8_lossy(response.body());
                println!("{product:8} {} {body}", response.status());
            }
            Err(error) => println!("{product:8} {error}"),
        }
    }
    Ok(())
}
