//! nginx caches in front of a slow origin that counts its fetches.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use alternator_lb::{BoxError, Discover, Endpoint};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::nginx;
use crate::process::{Process, free_port, scratch};

pub const HOST: &str = "shop.example";

#[derive(Default)]
pub struct Origin {
    pub fetches: AtomicU64,
    pub delay_ms: AtomicU64,
}

pub struct Fleet {
    pub origin: Arc<Origin>,
    origin_port: u16,
    caches: Vec<Option<Process>>,
    list: watch::Sender<Vec<Endpoint>>,
}

pub struct Members(watch::Receiver<Vec<Endpoint>>);

impl Discover for Members {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        Ok(self.0.borrow().clone())
    }
}

impl Fleet {
    pub async fn start(caches: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (origin, origin_port) = (Arc::default(), listener.local_addr().unwrap().port());
        tokio::spawn(serve_origin(listener, Arc::clone(&origin)));
        let mut fleet =
            Self { origin, origin_port, caches: Vec::new(), list: watch::Sender::default() };
        for _ in 0..caches {
            fleet.add().await;
        }
        fleet
    }

    pub fn members(&self) -> Members {
        Members(self.list.subscribe())
    }

    pub fn endpoints(&self) -> Vec<Endpoint> {
        self.list.borrow().clone()
    }

    /// The work that each running cache has done since it started. Each is a single thread.
    pub fn cpu_times(&self) -> Vec<Duration> {
        self.caches.iter().flatten().map(Process::cpu_time).collect()
    }

    /// Ids keep the ring the same whichever ports are free.
    pub async fn add(&mut self) {
        let port = free_port();
        let endpoint: Endpoint = format!("127.0.0.1:{port}").parse().unwrap();
        let endpoint = endpoint.with_id(format!("cache-{:03}", self.caches.len()));
        self.caches.push(Some(self.launch(port, None).await));
        self.list.send_modify(|list| list.push(endpoint));
    }

    /// The cache comes back empty after a moment, and queues what is beyond `requests_per_second`.
    pub async fn restart(&mut self, index: usize, requests_per_second: Option<usize>) {
        self.caches[index] = None;
        tokio::time::sleep(Duration::from_millis(500)).await;
        self.caches[index] =
            Some(self.launch(self.endpoints()[index].port(), requests_per_second).await);
    }

    async fn launch(&self, port: u16, requests_per_second: Option<usize>) -> Process {
        let limit = requests_per_second.map_or(String::new(), |rate| {
format!("limit_req_zone $server_name zone=slow:1m rate={rate}r/s; limit_req zone=slow burst=10000;")
});
        let http = format!(
            "proxy_cache_path cache keys_zone=cache:4m; keepalive_requests 1000000;
             {limit}
             upstream origin {{ server 127.0.0.1:{}; keepalive 16; }}
             server {{ listen 127.0.0.1:{port} default_server; return 404; }}
             server {{ listen 127.0.0.1:{port}; server_name {HOST};
               location / {{ proxy_pass http://origin; proxy_http_version 1.1;
                 proxy_set_header Connection ''; proxy_cache cache; proxy_cache_valid 1h; }} }}",
            self.origin_port
        );
        nginx::start(&scratch("cache"), port, &http, false).await
    }
}

async fn serve_origin(listener: TcpListener, origin: Arc<Origin>) {
    while let Ok((stream, _)) = listener.accept().await {
        let origin = Arc::clone(&origin);
        let fetch = service_fn(move |_| {
            origin.fetches.fetch_add(1, Relaxed);
            let delay = Duration::from_millis(origin.delay_ms.load(Relaxed));
            async move {
                tokio::time::sleep(delay).await;
                Ok::<_, Infallible>(http::Response::new("product".to_owned()))
            }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), fetch));
    }
}
