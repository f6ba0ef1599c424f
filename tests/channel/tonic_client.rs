//! A generated tonic client, and tonic's own servers.

use alternator_lb::{Channel, ChannelBuilder, Endpoint, HealthCheck, Symptom};
use futures_util::{StreamExt, stream};
use tonic::Code;
use tonic_health::ServingStatus::{NotServing, Serving};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::server::{HealthReporter, health_reporter};

use crate::common::{eventually, listen};
use crate::nodes::{Nodes, SECOND};

fn servers(count: u8) -> (ChannelBuilder<Vec<Endpoint>>, Vec<HealthReporter>) {
    let ((environment, listeners), mut nodes, mut reporters) =
        (listen(count), Vec::new(), Vec::new());
    for (address, mut backlog) in listeners {
        let (reporter, service) = health_reporter();
        let incoming =
            stream::poll_fn(move |context| backlog.poll_recv(context)).map(std::io::Result::Ok);
        tokio::spawn(
            tonic::transport::Server::builder().add_service(service).serve_with_incoming(incoming),
        );
        nodes.push(address.to_string().parse().unwrap());
        reporters.push(reporter);
    }
    (Channel::builder(nodes).environment(environment), reporters)
}

fn about(service: &str) -> HealthCheckRequest {
    HealthCheckRequest { service: service.to_owned() }
}

#[tokio::test(start_paused = true)]
async fn calls_are_spread_and_streams_work() {
    let (builder, reporters) = servers(3);
    let channel = builder.connect().await.unwrap();
    let mut client = HealthClient::new(channel.clone());
    for _ in 0..30 {
        assert_eq!(client.check(about("")).await.unwrap().into_inner().status, 1);
    }
    assert!(channel.stats().nodes.iter().all(|node| (node.requests, node.in_flight) == (10, 0)));
    assert_eq!(client.check(about("other")).await.unwrap_err().code(), Code::NotFound);

    let mut watch = client.watch(about("")).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status, 1);
    for reporter in reporters {
        reporter.set_service_status("", NotServing).await;
    }
    assert_eq!(watch.message().await.unwrap().unwrap().status, 2);
}

#[tokio::test(start_paused = true)]
async fn grpc_health_checks_drain_a_node() {
    let ((builder, reporters), name) = (servers(2), "long.".repeat(40));
    reporters[0].set_service_status(&name, Serving).await;
    let channel = builder.health_check(HealthCheck::grpc(&name)).connect().await.unwrap();
    let drained = || {
        channel
            .stats()
            .nodes
            .iter()
            .map(|node| node.state.symptom() == Some(Symptom::FailedCheck))
            .collect::<Vec<_>>()
    };
    eventually(async || drained() == [false, true]).await;
    reporters[0].set_service_status(&name, NotServing).await;
    reporters[1].set_service_status(&name, Serving).await;
    eventually(async || drained() == [true, false]).await;
}

#[tokio::test(start_paused = true)]
async fn our_own_errors_reach_tonic_as_the_right_status() {
    let code =
        async |channel| HealthClient::new(channel).check(about("")).await.unwrap_err().code();
    let silent = Nodes::new(1, |call| async move {
        tokio::time::sleep(3600 * SECOND).await;
        drop(call);
    });
    let builder = silent.builder().deadline(SECOND).max_in_flight(1).max_queued(0);
    let channel: Channel = builder.connect().await.unwrap();
    let both = tokio::join!(biased; code(channel.clone()), code(channel.clone()));
    assert_eq!(both, (Code::DeadlineExceeded, Code::ResourceExhausted));
    channel.shutdown().await;
    assert_eq!(code(channel).await, Code::Unavailable);

    let dead = Channel::builder(silent.endpoints.clone()).environment(listen(1).0);
    assert_eq!(code(dead.connect().await.unwrap()).await, Code::Unavailable);
}
