//! Fewer bytes, under signatures that the server verifies.

#![cfg(feature = "compression")]

use alternator_lb::{Compression, Credentials, Error, ErrorKind};
use aws_sdk_dynamodb::config::Builder;

use super::*;

fn large_put(client: &Client) -> PutItemFluentBuilder {
    put(client, "a").item("text", S("word ".repeat(20_000)))
}

#[tokio::test]
async fn compressed_and_trimmed_requests_verify_whoever_signs_them() {
    for (compression, name) in [(Compression::gzip(), "gzip"), (Compression::deflate(), "deflate")]
    {
        let builder = Alternator::builder()
            .credentials(Credentials::new(ROLE, SECRET))
            .trim_headers()
            .user_agent("shop/2");
        let (servers, balancer) =
            start(guarded_nodes(2), builder.compress_requests(compression)).await;
        let shared = Builder::from(&balancer.sdk_shared_config(&own_config(SECRET)))
            .interceptor(balancer.sdk_interceptor());
        let seen = record(&servers);
        for client in
            [balancer.sdk_client(), own_client(&balancer), Client::from_conf(shared.build())]
        {
            large_put(&client).send().await.unwrap();
            put(&client, "small").send().await.unwrap();
            let [large, small] = seen().try_into().unwrap();
            assert!(large.raw_body().len() * 10 < large.body().len());
            assert_eq!(large.headers()["content-encoding"], name);
            assert_eq!(large.headers()["user-agent"], "shop/2");
            let mut names: Vec<_> = small.headers().keys().map(|name| name.as_str()).collect();
            names.sort_unstable();
            assert_eq!(
                names,
                [
                    "authorization",
                    "content-length",
                    "host",
                    "user-agent",
                    "x-amz-date",
                    "x-amz-target"
                ]
            );
        }
    }
}

#[tokio::test]
async fn retry_safety_is_judged_on_the_plain_body() {
    let builder = Alternator::builder().compress_requests(Compression::gzip());
    let (servers, balancer) = start(guarded_nodes(2), builder).await;
    servers.node(0).set_fault(Fault::Disconnect);
    let client = own_client(&balancer);
    for _ in 0..2 {
        large_put(&client).send().await.unwrap();
    }
    assert!(servers.node(0).counts().requests() > 0);
}

#[tokio::test]
async fn compressed_responses_are_expanded_up_to_the_size_limit() {
    let builder = || Alternator::builder().compress_responses(Compression::gzip());
    let (servers, balancer) = start(guarded_nodes(1), builder()).await;
    let (client, seen) = (own_client(&balancer), record(&servers));
    large_put(&client).send().await.unwrap();
    let item = get(&client, "a").send().await.unwrap().item.unwrap();
    assert_eq!(item["text"], S("word ".repeat(20_000)));
    assert_eq!(seen()[1].headers()["accept-encoding"], "gzip");

    let frugal = builder().max_response_bytes(10_000).seed(servers.seed()).connect().await.unwrap();
    let error = Error::from_sdk(&get(&own_client(&frugal), "a").send().await.unwrap_err());
    assert_eq!(error.kind(), ErrorKind::InvalidResponse);
    assert!(error.to_string().contains("expands to more than"), "{error}");
}
