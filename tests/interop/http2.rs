//! HTTP/2 on nginx.

use std::collections::HashSet;
use std::convert::Infallible;
use std::fs;
use std::time::Duration;

use alternator_lb::{Channel, Endpoint, Tls};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response, Version};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use crate::authority::Authority;
use crate::nginx;
use crate::process::{free_port, scratch};

const NAME: &str = "shop.example";
const REQUESTS: usize = 6_000;

#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn reloads_and_a_low_limit_of_requests_fail_no_post() {
    let authority = Authority::named("ours");
    for scheme in ["h2c", "https"] {
        let (mut servers, mut nodes) = (Vec::new(), Vec::<Endpoint>::new());
        for _ in 0..2 {
            let (directory, port, (certificate, key)) =
                (scratch("http2"), free_port(), authority.issue(NAME));
            fs::write(directory.join("server.pem"), certificate + &key).unwrap();
            let ssl = if scheme == "https" { "ssl" } else { "" };
            let http = format!(
                "log_format paths $request_uri; keepalive_requests 20;
                 server {{ listen 127.0.0.1:{port} {ssl}; http2 on; access_log paths.log paths;
                   ssl_certificate server.pem; ssl_certificate_key server.pem; return 200 $host; }}"
            );
            servers.push((nginx::start(&directory, port, &http, true).await, directory));
            nodes.push(format!("{scheme}://127.0.0.1:{port}").parse().unwrap());
        }
        let builder = Channel::builder(nodes).host(NAME).deadline(Duration::from_secs(30));
        let builder = if scheme == "https" {
            builder.tls(Tls::new().ca_pem(authority.pem()))
        } else {
            builder
        };
        let channel = builder.connect().await.unwrap();

        let post = async |number: usize| {
            if number % 500 == 250 {
                servers[number / 500 % 2].0.signal("HUP");
            }
            let request = Request::post(format!("/{number}")).body("order".to_owned()).unwrap();
            let response = channel.send(request).await.unwrap();
            assert_eq!(response.version(), Version::HTTP_2);
            assert_eq!(response.into_body().bytes().await.unwrap(), NAME);
        };
        stream::iter(0..REQUESTS).for_each_concurrent(50, post).await;
        assert!(channel.stats().nodes.iter().all(|node| node.failures == 0), "{}", channel.stats());

        drop(channel);
        let stopped = servers.into_iter().map(|(_, directory)| directory).collect::<Vec<_>>();
        let log: String =
            stopped.iter().map(|it| fs::read_to_string(it.join("paths.log")).unwrap()).collect();
        assert_eq!(
            (log.lines().count(), log.lines().collect::<HashSet<_>>().len()),
            (REQUESTS, REQUESTS)
        );
    }
}

async fn count_bytes(mut request: Request<Incoming>) -> Result<Response<String>, hyper::Error> {
    let mut count = 0;
    while let Some(frame) = request.frame().await {
        count += frame?.data_ref().map_or(0, Bytes::len);
    }
    Ok(Response::new(count.to_string()))
}

/// It reads the process's peak memory, so it must run alone.
#[tokio::test]
#[ignore = "needs nginx: run tests/interop/run"]
async fn a_gigabyte_is_uploaded_in_under_50_megabytes() {
    let (sink, port) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), free_port());
    let http = format!(
        "server {{ listen 127.0.0.1:{port}; http2 on; client_max_body_size 0; location / {{
           proxy_pass http://{}; proxy_http_version 1.1; proxy_request_buffering off; }} }}",
        sink.local_addr().unwrap()
    );
    let _server = nginx::start(&scratch("upload"), port, &http, false).await;
    tokio::spawn(async move {
        let io = TokioIo::new(sink.accept().await.unwrap().0);
        hyper::server::conn::http1::Builder::new()
            .serve_connection(io, service_fn(count_bytes))
            .await
    });

    let channel = Channel::builder(vec![format!("h2c://127.0.0.1:{port}").parse().unwrap()]);
    let pieces = stream::iter(0..1 << 14)
        .map(|_| Ok::<_, Infallible>(Frame::data(Bytes::from(vec![1; 1 << 16]))));
    let request = Request::put("/").body(StreamBody::new(pieces)).unwrap();
    let response = channel.connect().await.unwrap().send(request).await.unwrap();
    assert_eq!(response.into_body().bytes().await.unwrap(), (1 << 30).to_string());

    let status = fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_circumfix("VmHWM:", "kB")).unwrap();
    println!("peak memory of the whole process: {} kB", peak.trim());
    assert!(peak.trim().parse::<u64>().unwrap() * 1024 < 50_000_000);
}
