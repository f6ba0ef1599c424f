//! HTTP/2 from runtimes that end, or are parked between calls.

use alternator_lb::{Channel, Health};
use futures_util::future::join_all;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::common::{endpoint, eventually, runtime, skip};
use crate::nodes::*;

async fn write(channel: &Channel) {
    assert_eq!(timeout(30 * SECOND, code_of(channel, grpc("Write"))).await, Ok(0));
}

/// A task drives each connection, and only while its runtime runs.
#[test]
fn each_runtime_has_connections_of_its_own_which_end_with_it() {
    let home = Runtime::new().unwrap();
    let nodes = home.block_on(async { Nodes::new(1, async |call| call.finish(0)) });
    let builder = nodes.builder().health(Health::disabled());
    let channel = home.block_on(async { builder.connect_lazy() }).unwrap();
    let runtimes = [runtime(), runtime(), runtime()];
    runtimes.iter().cycle().take(9).for_each(|runtime| runtime.block_on(write(&channel)));
    let connections = || channel.stats().nodes[0].connections;
    assert_eq!((nodes.record().connections, connections()), (3, 3));
    drop(runtimes);
    home.block_on(eventually(async || connections() == 0));
}

/// Answers every call on one connection, and closes it without a GOAWAY if it is dropped.
async fn serve(stream: TcpStream) {
    let mut connection = h2::server::handshake(stream).await.unwrap();
    while let Some(Ok((request, respond))) = connection.accept().await {
        Call { number: 0, node: 0, request, respond }.finish(0);
    }
}

#[test]
fn a_connection_that_closed_while_its_runtime_was_parked_costs_no_write() {
    let (home, parked) = (Runtime::new().unwrap(), runtime());
    let listener = std::sync::Arc::new(home.block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
    let node = endpoint(listener.local_addr().unwrap().to_string());
    let builder = Channel::builder(vec![node]).health(Health::disabled());
    let channel = parked.block_on(async { builder.connect_lazy() }).unwrap();
    for at_once in [1, 1, 5, 1, 20] {
        let listener = listener.clone();
        let server = home.spawn(async move { serve(listener.accept().await.unwrap().0).await });
        parked.block_on(join_all((0..at_once).map(|_| write(&channel))));
        server.abort();
        home.block_on(server).unwrap_err();
        home.block_on(async { tokio::time::sleep(2 * MILLISECOND).await });
    }
}

/// A process that is frozen between calls, as serverless functions are, closes nothing meanwhile.
#[test]
fn a_connection_that_is_past_its_idle_timeout_is_not_used_before_it_is_closed() {
    let (home, parked, caller) = (Runtime::new().unwrap(), runtime(), runtime());
    let nodes = home.block_on(async { Nodes::new(1, async |call| call.finish(0)) });
    let builder = nodes.builder().health(Health::disabled()).idle_timeout(60 * SECOND);
    let channel = parked.block_on(async { builder.connect_lazy() }).unwrap();
    caller.block_on(async {
        write(&channel).await;
        nodes.record().dropped_below = 1;
        skip(61 * SECOND).await;
        write(&channel).await;
    });
}

#[cfg(feature = "tls")]
#[test]
fn a_node_that_chose_http1_is_not_asked_again_by_each_runtime() {
    let (home, key) = (Runtime::new().unwrap(), rcgen::generate_simple_self_signed(["db".into()]));
    let (certificate, key) = key.map(|it| (it.cert.pem(), it.signing_key.serialize_pem())).unwrap();
    let cluster = alternator_lb::testing::TestCluster::builder().nodes(1).tls(&certificate, key);
    let cluster = home.block_on(cluster.start()).unwrap();
    let tls = alternator_lb::Tls::new().system_roots(false).ca_pem(certificate).server_name("db");
    let builder = Channel::builder(crate::common::endpoints(&cluster)).health(Health::disabled());
    let channel = home.block_on(async { builder.tls(tls).connect_lazy() }).unwrap();
    for runtime in &[(); 5].map(|()| runtime()) {
        let request = http::Request::post("/").body(String::new()).unwrap();
        runtime.block_on(async { trailers_of(channel.send(request).await.unwrap()).await });
    }
    assert_eq!(cluster.counts().connections(), 2, "one to ask, and one that is shared");
}
