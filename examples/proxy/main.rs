//! A sidecar that lets the AWS CLI, boto3 or any other DynamoDB client use the balancer.
//! `alternator-lb proxy` is the one to deploy.
//!
//! ```text
//! cargo run --example proxy -- --listen 127.0.0.1:8000 --seed 10.0.0.1
//! aws dynamodb list-tables --endpoint-url http://127.0.0.1:8000
//! ```

#[path = "../../src/bin/alternator-lb/proxy/callers.rs"]
mod callers;
#[path = "../../src/bin/alternator-lb/proxy/dynamodb.rs"]
mod dynamodb;
#[path = "../../src/bin/alternator-lb/proxy/failure.rs"]
mod failure;
#[path = "../../src/bin/alternator-lb/proxy/headers.rs"]
mod headers;
mod options;
#[path = "../../src/bin/alternator-lb/proxy/resends.rs"]
mod resends;
#[cfg(all(test, feature = "testing"))]
mod tests;

use std::future::{pending, ready};
use std::process::ExitCode;
use std::sync::Arc;

use alternator_lb::BoxError;
use clap::Parser;
use tokio::net::TcpListener;

use self::dynamodb::Relay;
use self::options::Options;

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    match run(Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options) -> Result<(), BoxError> {
    let listener = TcpListener::bind(&options.listen)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", options.listen))?;
    let relay = options.connect(options::own_key()?).await?;
    println!("listening on {}", listener.local_addr()?);
    serve(listener, relay).await;
    Ok(())
}

async fn serve(listener: TcpListener, relay: Arc<Relay>) {
    let answer = move |request| Arc::clone(&relay).answer(request);
    callers::serve(listener, Default::default(), |it| ready(Ok(it)), answer, pending()).await;
}
