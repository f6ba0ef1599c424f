//! `Send` and `Sync` are part of the API, and a private field can take them away unnoticed.
//! These tests fail by not compiling.

use http::Request;

use crate::*;

macro_rules! assert_shareable {
    ($($type:ty),* $(,)?) => {$({
        fn check<T: Send + Sync + 'static>() {}
        check::<$type>();
    })*};
}

fn assert_send(_: impl Send) {}

#[test]
fn handles_settings_and_results_can_be_shared_between_threads() {
    assert_shareable!(Alternator, Balancer, Client, Lease, Membership, Sandbox, HashRing);
    assert_shareable!(AlternatorBuilder, BalancerBuilder<Dns>, ClientBuilder<Vec<Endpoint>>);
    assert_shareable!(Affinity, Placement, Scope, Retry, Replay, Hedge, Rollout, RequestOptions);
    assert_shareable!(LeastLatency, LeastLoaded);
    assert_shareable!(Ring, RoundRobin, LoadSignal, FadeIn, Zones, Outcome);
    assert_shareable!(Stats, NodeStats, DiscoveryStats, NodeState, Symptom, HotPartition);
    assert_shareable!(Health, HealthCheck, Classification, PickOptions<'static>, AttemptKind);
    assert_shareable!(Delivery, ResponseBody, TokenRouting);
    assert_shareable!(Error, ErrorKind, Attempt, ServiceError, InvalidEndpoint);
    assert_shareable!(Channel, ChannelBuilder<Dns>, ChannelBody, Protocol, RequestBody, Trailers);
    assert_shareable!(BalanceLayer, Balanced<std::cell::Cell<()>>);
    #[cfg(feature = "reqwest-middleware")]
    assert_shareable!(BalanceMiddleware);
    assert_shareable!(
        Config,
        Setting,
        Effect,
        table::Table<std::rc::Rc<()>>,
        table::Cursor,
        table::Number
    );
    #[cfg(feature = "srv")]
    assert_shareable!(Srv);
    #[cfg(feature = "tls")]
    assert_shareable!(Tls);
    #[cfg(feature = "sigv4")]
    assert_shareable!(Credentials);
    #[cfg(feature = "compression")]
    assert_shareable!(Compression);
    #[cfg(feature = "testing")]
    assert_shareable!(testing::TestCluster, testing::TestNode);
}

#[test]
fn every_future_can_move_between_threads() {
    let _ = |cluster: Alternator| {
        assert_send(Alternator::builder().connect());
        assert_send(cluster.call::<()>("", &()));
        assert_send(cluster.call_with::<()>("", &(), RequestOptions::new()));
        assert_send(cluster.send(Request::new("")));
        assert_send(cluster.shutdown());
    };
    let _ = |client: Client, source: Dns, body: ResponseBody| {
        assert_send(Client::builder(source).connect());
        assert_send(async { client.send(Request::new("")).await });
        assert_send(async { client.fan_out([("", Request::new(""))]).await });
        assert_send(client.send(Request::new("")).buffered());
        assert_send(client.fan_out([("", Request::new(""))]).stream().next());
        assert_send(body.bytes());
        assert_send(client.shutdown());
    };
    let _ = |channel: Channel, source: Dns, response: http::Response<ChannelBody>, io: Upgraded| {
        assert_send(Channel::builder(source).connect());
        assert_send(channel.send(Request::new(String::new())));
        assert_send(Upgraded::from_response(response));
        assert_send(io);
    };
    let _ = |balancer: Balancer, source: Dns| {
        assert_send(Balancer::builder(source).connect());
        assert_send(balancer.membership().changed());
        assert_send(balancer.shutdown());
    };
}
