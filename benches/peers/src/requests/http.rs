//! Plain HTTP clients, which send a ready body and compare the reply's bytes.

use std::net::SocketAddr;
use std::sync::Arc;

use alternator_lb::{Client, Tls};
use anyhow::{Result, ensure};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client as LegacyClient;
use hyper_util::client::legacy::connect::{Connect, HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;

use super::{CONCURRENCY, Load, Worker};
use crate::server::Server;
use crate::workload::{self, Item};

pub static GET_ITEM: HeaderValue = HeaderValue::from_static("DynamoDB_20120810.GetItem");

pub async fn ours(server: &Server, tasks: usize) -> Result<Load> {
    let mut builder = Client::builder(server.endpoints()?);
    if let Some(authority) = &server.greeting.authority {
        builder = builder.tls(Tls::new().ca_pem(authority.as_str()));
    }
    Ok(Load::new(vec![builder.connect().await?; tasks]))
}

impl Worker for Client {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let response = self.send(post(&GET_ITEM, item.request.clone())).await?;
        check(item, response.status(), &response.into_body().bytes().await?)
    }
}

pub fn legacy(server: &Server, tasks: usize) -> Result<Load> {
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.enforce_http(false);
    let mut builder = LegacyClient::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new());
    let uri = server.url(0).parse()?;
    let Some(authority) = &server.greeting.authority else {
        return Ok(Load::new(vec![Legacy(builder.build(tcp), uri); tasks]));
    };
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.as_bytes())?)?;
    let config = ClientConfig::builder_with_provider(Arc::new(workload::ring_provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls = HttpsConnectorBuilder::new().with_tls_config(config).https_only().enable_http1();
    Ok(Load::new(vec![Legacy(builder.build(tls.wrap_connector(tcp)), uri); tasks]))
}

#[derive(Clone)]
struct Legacy<C>(LegacyClient<C, Full<Bytes>>, Uri);

impl<C: Connect + Clone + Send + Sync + 'static> Worker for Legacy<C> {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let mut request = post(&GET_ITEM, Full::new(item.request.clone()));
        *request.uri_mut() = self.1.clone();
        let response = self.0.request(request).await?;
        check(item, response.status(), &response.into_body().collect().await?.to_bytes())
    }
}

pub async fn bare(address: SocketAddr) -> Result<Load> {
    let mut workers = Vec::new();
    for _ in 0..CONCURRENCY {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        workers.push(Bare { sender, host: address.to_string().try_into()? });
    }
    Ok(Load::new(workers))
}

struct Bare {
    sender: SendRequest<Full<Bytes>>,
    host: HeaderValue,
}

impl Worker for Bare {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let mut request = post(&GET_ITEM, Full::new(item.request.clone()));
        request.headers_mut().insert(HOST, self.host.clone());
        self.sender.ready().await?;
        let response = self.sender.send_request(request).await?;
        check(item, response.status(), &response.into_body().collect().await?.to_bytes())
    }
}

pub fn post<B>(target: &HeaderValue, body: B) -> Request<B> {
    let mut request = Request::new(body);
    *request.method_mut() = Method::POST;
    let headers = request.headers_mut();
    headers.insert(CONTENT_TYPE, const { HeaderValue::from_static(workload::CONTENT_TYPE) });
    headers.insert(const { HeaderName::from_static("x-amz-target") }, target.clone());
    request
}

pub fn check(item: &Item, status: StatusCode, body: &Bytes) -> Result<()> {
    ensure!(status == StatusCode::OK && *body == item.reply, "wrong reply: {status} {body:?}");
    Ok(())
}
