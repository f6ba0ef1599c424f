//! A sidecar that lets the AWS CLI, boto3 or any other DynamoDB client use the balancer.
//!
//! ```text
//! cargo run --example proxy -- --listen 127.0.0.1:8000 --seed 10.0.0.1
//! aws dynamodb list-tables --endpoint-url http://127.0.0.1:8000
//! ```

mod options;
mod relay;
#[cfg(all(test, feature = "testing"))]
mod tests;

use std::process::ExitCode;
use std::time::Duration;

use alternator_lb::BoxError;
use clap::Parser;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use self::options::Options;
use self::relay::Relay;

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

async fn serve(listener: TcpListener, relay: Relay) {
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                // Usually the limit on open files, which passes as connections close.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            }
        };
        stream.set_nodelay(true).ok();
        let relay = relay.clone();
        let service = service_fn(move |request| relay.clone().answer(request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
