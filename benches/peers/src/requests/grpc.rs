//! Unary calls of one generated client, over our channel and over tonic's.

use alternator_lb::{Channel, Discover};
use anyhow::{Result, ensure};
use tonic::client::GrpcService;
use tonic::transport::Endpoint;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::load::{Load, Worker};
use crate::server::{NODES, Server};
use crate::workload::Item;

pub async fn through_channel(nodes: impl Discover) -> Result<Load> {
    let channel = Channel::builder(nodes).reads(["grpc.health.v1.Health/Check"]);
    Ok(Load::shared(HealthClient::new(channel.connect().await?)))
}

pub fn tonic(server: &Server) -> Result<Load> {
    let nodes = (0..NODES).map(|node| Endpoint::from_shared(server.url(node)));
    let nodes = nodes.collect::<Result<Vec<_>, _>>()?;
    Ok(Load::shared(HealthClient::new(tonic::transport::Channel::balance_list(nodes.into_iter()))))
}

impl<C> Worker for HealthClient<C>
where
    C: GrpcService<tonic::body::Body, Future: Send> + Send + 'static,
    C::ResponseBody: hyper::body::Body<Data = bytes::Bytes> + Send + 'static,
    <C::ResponseBody as hyper::body::Body>::Error: Into<alternator_lb::BoxError> + Send,
{
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        // The server finds the item in this text, and counts it.
        let service = str::from_utf8(&item.request)?.to_owned();
        let HealthCheckResponse { status } =
            self.check(HealthCheckRequest { service }).await?.into_inner();
        ensure!(status == ServingStatus::Serving as i32, "wrong reply: {status}");
        Ok(())
    }
}
