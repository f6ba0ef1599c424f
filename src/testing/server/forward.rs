//! Handing data requests to a real DynamoDB implementation.

use std::error::Error;
use std::io;

use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Request, Uri};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::message::Response;
use crate::testing::error::invalid_input;

/// The `host:port` of an upstream's URL.
pub(super) fn address(url: &str) -> io::Result<String> {
    let uri = url.parse::<Uri>().ok();
    let uri = uri.filter(|uri| uri.scheme_str() == Some("http") && uri.path() == "/");
    uri.and_then(|uri| Some(format!("{}:{}", uri.host()?, uri.port_u16().unwrap_or(80))))
        .ok_or_else(|| invalid_input("the URL to forward to must have the form http://host:port"))
}

/// Uses a new connection each time, so that an upstream's idle timeout cannot add a fault.
pub(super) async fn send(
    url: &str,
    headers: http::HeaderMap,
    body: bytes::Bytes,
) -> Result<Response, Box<dyn Error + Send + Sync>> {
    let mut outgoing = Request::post("/").body(Full::new(body))?;
    *outgoing.headers_mut() = headers;
    let headers = outgoing.headers_mut();
    if headers.remove(CONTENT_ENCODING).is_some() {
        headers.remove(CONTENT_LENGTH);
    }

    let stream = TcpStream::connect(address(url)?).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let exchange = async move {
        let (head, body) = sender.send_request(outgoing).await?.into_parts();
        hyper::Result::Ok((head, body.collect().await?.to_bytes()))
    };
    // The connection ends when the exchange drops its sender, and reports its errors there.
    let (exchange, _) = tokio::join!(exchange, connection);
    let (head, body) = exchange?;

    let mut response = Response::new(body);
    *response.status_mut() = head.status;
    *response.headers_mut() = head.headers;
    for hop_by_hop in [CONNECTION.as_str(), TRANSFER_ENCODING.as_str(), "keep-alive"] {
        response.headers_mut().remove(hop_by_hop);
    }
    Ok(response)
}
