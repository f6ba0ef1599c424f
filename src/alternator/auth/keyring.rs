//! The current key: a fixed one, or the latest that a provider gave.

use std::error::Error;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use futures_util::future::{BoxFuture, FutureExt};
use http::HeaderMap;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::Credentials;
use super::sigv4::Signer;
use crate::environment::Environment;
use crate::error::BoxError;
use crate::unwind;

/// How long a key is used before the provider is asked again, unless it expires sooner.
const MAX_AGE: Duration = Duration::from_secs(300);
/// A provider that takes longer is abandoned, so that one stuck call does not block all others.
const PROVIDER_TIMEOUT: Duration = Duration::from_secs(30);
/// The least time between calls to the provider.
const PAUSE: Duration = Duration::from_millis(250);

type Cause = Arc<dyn Error + Send + Sync>;

pub(crate) type Provider =
    Arc<dyn Fn() -> BoxFuture<'static, Result<Credentials, BoxError>> + Send + Sync>;

/// Tells a provider's keys apart. It is a hash, and never leaves the process.
pub(crate) type KeyId = u64;

pub(crate) enum Keyring {
    Fixed(Signer),
    Rotating(Arc<Rotation>),
}

/// What requests share with the task that calls the provider. The call is made there so that it
/// outlives any one request's deadline, and so that a key is replaced without a request waiting.
#[derive(Default)]
pub(crate) struct Rotation {
    current: ArcSwapOption<Issued>,
    wanted: Notify,
    /// Changes after each call to the provider, and holds its error.
    outcome: watch::Sender<Option<Cause>>,
}

struct Issued {
    signer: Signer,
    renew_at: Instant,
    expires_at: Option<SystemTime>,
    refused: AtomicBool,
    key: KeyId,
}

impl Keyring {
    pub(crate) fn fixed(credentials: Credentials, region: &str) -> Result<Self, &'static str> {
        Signer::new(credentials, region).map(Self::Fixed)
    }

    /// Also returns what starts the task that must run for the keyring to get any key.
    pub(crate) fn rotating(
        provider: Provider,
        region: String,
        environment: Environment,
    ) -> (Self, impl Fn() -> BoxFuture<'static, ()> + Send) {
        let rotation = Arc::new(Rotation::default());
        let keyring = Self::Rotating(Arc::clone(&rotation));
        let start = move || {
            rotation.clone().serve(provider.clone(), region.clone(), environment.clone()).boxed()
        };
        (keyring, start)
    }

    /// Signs at once and says with which key, unless there is no valid one at hand.
    pub(crate) fn try_sign(
        &self,
        headers: &mut HeaderMap,
        body: &[u8],
        now: SystemTime,
        server_time: SystemTime,
    ) -> Option<KeyId> {
        match self {
            Self::Fixed(signer) => {
                signer.sign(headers, body, server_time);
                Some(0)
            }
            Self::Rotating(rotation) => {
                let current = rotation.current.load();
                let issued = current.as_ref().filter(|issued| !issued.has_expired(now))?;
                if issued.is_due() {
                    rotation.wanted.notify_one();
                }
                issued.signer.sign(headers, body, server_time);
                Some(issued.key)
            }
        }
    }

    /// Waits for the provider's next answer, and gives its error. The caller sets the deadline.
    pub(crate) async fn ask_provider(&self) -> Result<(), Cause> {
        let Self::Rotating(rotation) = self else { return Ok(()) };
        let mut outcome = rotation.outcome.subscribe();
        rotation.wanted.notify_one();
        // The sender lives as long as `self`.
        outcome.changed().await.ok();
        outcome.borrow().clone().map_or(Ok(()), Err)
    }

    /// Whether there is another key than the one that the server has refused. It may have been
    /// replaced early, so the provider is asked if need be.
    pub(crate) async fn has_replaced(&self, refused: KeyId) -> bool {
        let Self::Rotating(rotation) = self else { return false };
        let stale = || rotation.current.load_full().filter(|issued| issued.key == refused);
        if let Some(issued) = stale() {
            issued.refused.store(true, Ordering::Relaxed);
            self.ask_provider().await.ok();
        }
        stale().is_none()
    }
}

impl Rotation {
    async fn serve(self: Arc<Self>, provider: Provider, region: String, environment: Environment) {
        // An earlier task, on a runtime that has stopped, may have left requests waiting.
        if self.outcome.receiver_count() > 0 {
            self.wanted.notify_one();
        }
        loop {
            self.wanted.notified().await;
            let usable =
                |issued: &Issued| !issued.is_due() && !issued.has_expired(environment.wall_time());
            if self.current.load().as_deref().is_some_and(usable) {
                // The key came just before the request for one.
                self.outcome.send_replace(None);
                continue;
            }
            let failure = match Issued::fetch(&provider, &region, &environment).await {
                Ok(issued) => {
                    self.current.store(Some(Arc::new(issued)));
                    None
                }
                Err(error) => Some(Cause::from(error)),
            };
            if let Some(error) = &failure
                && self.outcome.borrow().is_none()
            {
                tracing::warn!(%error, "the credentials provider failed");
            }
            self.outcome.send_replace(failure);
            sleep(PAUSE).await;
        }
    }
}

impl Issued {
    async fn fetch(
        provider: &Provider,
        region: &str,
        environment: &Environment,
    ) -> Result<Self, BoxError> {
        let call = async { timeout(PROVIDER_TIMEOUT, provider()).await };
        let answer = unwind::catch("the provider", call).await?;
        let credentials =
            answer.map_err(|_| format!("no answer within {PROVIDER_TIMEOUT:?}"))??;
        let expires_at = credentials.expires_at;
        let left = expires_at.map(|time| time.duration_since(environment.wall_time())).transpose();
        let left = left.map_err(|_| "the credentials that it gave have already expired")?;
        let Credentials { access_key_id, secret, session_token, .. } = &credentials;
        Ok(Self {
            key: BuildHasherDefault::<DefaultHasher>::new().hash_one((
                access_key_id,
                secret,
                session_token,
            )),
            signer: Signer::new(credentials, region)?,
            renew_at: Instant::now() + left.map_or(MAX_AGE, |left| MAX_AGE.min(left / 2)),
            expires_at,
            refused: AtomicBool::new(false),
        })
    }

    fn is_due(&self) -> bool {
        self.refused.load(Ordering::Relaxed) || Instant::now() >= self.renew_at
    }

    fn has_expired(&self, now: SystemTime) -> bool {
        self.expires_at.is_some_and(|time| time <= now)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    const DELAY: Duration = Duration::from_secs(2);

    /// A keyring whose provider takes `DELAY`, and is told how many calls came before.
    fn keyring(answer: fn(u32) -> Result<Credentials, &'static str>) -> Keyring {
        let calls = AtomicU32::new(0);
        let provider = move || {
            let call = calls.fetch_add(1, Ordering::Relaxed);
            sleep(DELAY).map(move |()| Ok(answer(call)?)).boxed()
        };
        let (keyring, start) =
            Keyring::rotating(Arc::new(provider), "r".into(), Environment::default());
        tokio::spawn(start());
        keyring
    }

    fn numbered(call: u32) -> Result<Credentials, &'static str> {
        Ok(Credentials::new(format!("key{call}"), "secret"))
    }

    async fn key_used(keyring: &Keyring) -> Result<String, String> {
        let mut headers = HeaderMap::new();
        let now = SystemTime::now();
        while keyring.try_sign(&mut headers, b"", now, now).is_none() {
            keyring.ask_provider().await.map_err(|error| error.to_string())?;
        }
        Ok(headers["authorization"].to_str().unwrap().split(['=', '/']).nth(1).unwrap().into())
    }

    #[tokio::test(start_paused = true)]
    async fn concurrent_requests_share_one_call_to_the_provider() {
        let keyring = keyring(numbered);
        let used = join_all((0..50).map(|_| key_used(&keyring))).await;
        assert_eq!(used, vec![Ok("key0".into()); 50]);
        sleep(MAX_AGE / 2).await;
        assert_eq!(key_used(&keyring).await.unwrap(), "key0");
    }

    #[tokio::test(start_paused = true)]
    async fn an_old_or_refused_key_is_replaced_while_requests_go_on() {
        let keyring = keyring(numbered);
        key_used(&keyring).await.unwrap();
        sleep(MAX_AGE).await;
        assert_eq!(key_used(&keyring).now_or_never().unwrap().unwrap(), "key0");
        sleep(2 * DELAY).await;
        assert_eq!(key_used(&keyring).await.unwrap(), "key1");
        let now = SystemTime::now();
        let refused = keyring.try_sign(&mut HeaderMap::new(), b"", now, now).unwrap();
        assert!(keyring.has_replaced(refused).await);
        assert_eq!(key_used(&keyring).await.unwrap(), "key2");
    }

    #[tokio::test(start_paused = true)]
    async fn a_provider_slower_than_one_request_still_serves_the_next() {
        let keyring = keyring(numbered);
        assert!(timeout(DELAY / 2, key_used(&keyring)).await.is_err());
        assert_eq!(key_used(&keyring).await.unwrap(), "key0");
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_reaches_only_requests_that_have_no_valid_key() {
        let keyring = keyring(|call| match call {
            1 => Ok(Credentials::new("stale", "secret").expires_at(SystemTime::UNIX_EPOCH)),
            2 => numbered(call),
            _ => Err("the vault is sealed"),
        });
        assert_eq!(key_used(&keyring).await.unwrap_err(), "the vault is sealed");
        assert!(key_used(&keyring).await.unwrap_err().contains("expired"));
        for _ in 0..3 {
            assert_eq!(key_used(&keyring).await.unwrap(), "key2");
            sleep(MAX_AGE).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_provider_that_panics_is_reported_and_called_again() {
        let keyring = keyring(|call| if call == 0 { panic!("no vault") } else { numbered(call) });
        assert_eq!(key_used(&keyring).await.unwrap_err(), "the provider panicked: no vault");
        assert_eq!(key_used(&keyring).await.unwrap(), "key1");
    }

    #[tokio::test(start_paused = true)]
    async fn a_stuck_provider_is_abandoned_after_thirty_seconds() {
        let (keyring, start) = Keyring::rotating(
            Arc::new(|| std::future::pending().boxed()),
            "r".into(),
            Environment::default(),
        );
        tokio::spawn(start());
        let start = Instant::now();
        assert_eq!(key_used(&keyring).await.unwrap_err(), "no answer within 30s");
        assert_eq!(start.elapsed().as_secs(), 30);
    }
}
