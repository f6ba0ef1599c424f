//! A few HTTP servers on loopback, for the examples to talk to.

use std::convert::Infallible;
use std::time::Duration;

use alternator_lb::{BoxError, Endpoint};
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

/// Starts `count` pods. Each serves `/products/{id}`, where the product `missing` does not exist
/// and the product `slow` takes ten seconds.
pub async fn start(count: usize) -> Result<Vec<Endpoint>, BoxError> {
    let mut endpoints = Vec::new();
    for pod in 0..count {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        endpoints.push(format!("http://{}", listener.local_addr()?).parse()?);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let service = service_fn(move |request| answer(pod, request));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
            }
        });
    }
    Ok(endpoints)
}

async fn answer(pod: usize, request: Request<Incoming>) -> Result<Response<String>, Infallible> {
    let mut response = Response::new(format!("from pod {pod}"));
    match request.uri().path() {
        "/products/missing" => *response.status_mut() = StatusCode::NOT_FOUND,
        "/products/slow" => tokio::time::sleep(Duration::from_secs(10)).await,
        _ => {}
    }
    Ok(response)
}
