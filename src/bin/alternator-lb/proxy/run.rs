//! Starting the proxy, and draining it.

use std::future::{pending, ready};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use alternator_lb::{Alternator, BoxError, Channel, Config, Stats};
use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use tokio::net::TcpListener;

use super::admin::Admin;
use super::callers::{Limits, serve};
use super::settings::{Settings, Target, with_ring_for_key};
use super::signals::{stop_signal, survive_hangups};
use super::tls::Certificate;
use super::{dynamodb, fleet, kubernetes};
use crate::output::say;

pub async fn run(config: Config) -> Result<(), BoxError> {
    let settings = Settings::of(&config)?;
    let limit = settings.drain_timeout;
    match settings.target {
        Target::DynamoDb(policy) => {
            let cluster = Alternator::builder().config(config).connect_lazy()?;
            let (relay, watched) = (dynamodb::Relay::new(cluster.clone(), policy), cluster.clone());
            let answer = move |request| Arc::clone(&relay).answer(request);
            listen(&settings, answer, move || watched.stats(), cluster.shutdown_within(limit)).await
        }
        Target::Fleet { is_in_kubernetes, key_segment, replaces_host } => {
            let config = with_ring_for_key(config)?;
            let channel = if is_in_kubernetes {
                Channel::builder(kubernetes::pods(&config).await?).config(config).connect_lazy()?
            } else {
                Channel::builder(config.discovery()?).config(config).connect_lazy()?
            };
            let (relay, watched) = (
                fleet::Relay { channel: channel.clone(), key_segment, replaces_host },
                channel.clone(),
            );
            let answer = move |request| relay.clone().answer(request);
            listen(&settings, answer, move || watched.stats(), channel.shutdown_within(limit)).await
        }
    }
}

/// `drain` waits for the writes whose callers have left.
async fn listen<F, B>(
    settings: &Settings,
    answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    stats: impl Fn() -> Stats + Send + Sync + 'static,
    drain: impl Future<Output = bool>,
) -> Result<(), BoxError>
where
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + Unpin + 'static,
{
    survive_hangups()?;
    let certificate = settings.certificate.clone().map(Certificate::load).transpose()?;
    let (stop, listener) =
        (stop_signal()?.shared(), bind(&settings.listen, settings.is_loopback_only).await?);
    let admin = match &settings.admin {
        Some(address) => Some((bind(address, false).await?, Arc::new(Admin::new(stats)?))),
        None => None,
    };
    say!("listening on {}", listener.local_addr()?);
    if let Some((listener, admin)) = admin {
        say!("admin on {}", listener.local_addr()?);
        let told = Arc::clone(&admin);
        tokio::spawn(stop.clone().map(move |()| told.is_draining.store(true, Relaxed)));
        let answer = move |request: Request<_>| ready(admin.answer(request.uri().path()));
        tokio::spawn(serve(listener, Limits::default(), |it| ready(Ok(it)), answer, pending()));
    }

    let serve_and_drain = async {
        match certificate {
            Some(it) => {
                serve(listener, settings.limits, |stream| it.accept(stream), answer, stop.clone())
                    .await
            }
            None => {
                serve(listener, settings.limits, |it| ready(Ok(it)), answer, stop.clone()).await
            }
        }
        drain.await
    };
    let give_up = async {
        stop.clone().await;
        let again = stop_signal()?;
        tracing::info!(limit = ?settings.drain_timeout, "draining; another signal stops at once");
        tokio::time::timeout(settings.drain_timeout, again).await.ok();
        tracing::warn!("stopping with requests still under way");
        Ok(())
    };
    tokio::select! {
        biased;
        true = serve_and_drain => Ok(()),
        result = give_up => result,
    }
}

async fn bind(address: &str, is_loopback_only: bool) -> Result<TcpListener, BoxError> {
    let failed = |error| format!("cannot listen on {address}: {error}");
    let addresses: Vec<_> = tokio::net::lookup_host(address).await.map_err(failed)?.collect();
    if is_loopback_only && !addresses.iter().all(|it| it.ip().to_canonical().is_loopback()) {
        let advice = "so it listens beyond loopback only with --allow-remote-callers";
        return Err(format!("this proxy holds a key, {advice}").into());
    }
    Ok(TcpListener::bind(&addresses[..]).await.map_err(failed)?)
}
