//! Which requests are signed, with which key, and for which host.

use std::sync::{Arc, OnceLock};

use http::header::HOST;
use http::{HeaderValue, Method};
use tokio::time::{Instant, timeout_at};

use super::Credentials;
use super::keyring::{KeyId, Keyring, Provider};
use super::sigv4::{REGION_RULE, fits_in_scope};
use super::skew::{Skew, SkewEstimate};
use crate::alternator::origin::Origin;
use http::HeaderMap;

use crate::client::{BufferedRequest, Core, HttpJob};
use crate::endpoint::Endpoint;
use crate::error::{Error, ErrorKind, describe, require};

/// Alternator accepts any region.
const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Default)]
pub(crate) struct SigningSettings {
    pub(crate) credentials: Option<Credentials>,
    pub(crate) provider: Option<Provider>,
    pub(crate) region: Option<String>,
}

/// What a request was signed with.
#[derive(Clone, Copy)]
pub(crate) struct Signed {
    key: KeyId,
    skew: Skew,
}

pub(crate) struct Signing {
    skew: SkewEstimate,
    /// A request is signed once, for the first seed's name, whichever nodes it then goes to.
    /// Alternator does not compare `Host` with its own.
    host: HeaderValue,
    region: String,
    own: OnceLock<Keyring>,
    /// An SDK client's key, for background requests only.
    borrowed: OnceLock<Keyring>,
    provider: Option<Provider>,
}

impl Signing {
    pub(crate) fn new(settings: SigningSettings, seed: &Endpoint) -> Result<Self, Error> {
        let SigningSettings { credentials, provider, region } = settings;
        require(
            credentials.is_none() || provider.is_none(),
            "credentials_provider",
            "`credentials` is set as well",
        )?;
        let region = region.unwrap_or_else(|| DEFAULT_REGION.to_owned());
        require(fits_in_scope(&region), "region", REGION_RULE)?;
        let fixed = credentials.map(|credentials| Keyring::fixed(credentials, &region)).transpose();
        let fixed = fixed.map_err(|problem| Error::config("credentials", problem))?;
        // The SDK leaves a default port out of what it signs.
        let authority = seed.authority();
        let host = authority.trim_suffix(":80").parse();
        Ok(Self {
            host: host.map_err(|problem| Error::config("seed", problem))?,
            region,
            skew: SkewEstimate::default(),
            own: fixed.map_or_else(OnceLock::new, OnceLock::from),
            borrowed: OnceLock::new(),
            provider,
        })
    }

    /// Starts the task that calls the provider, if there is one.
    pub(crate) fn start(mut self, core: &Core) -> Self {
        if let Some(provider) = self.provider.take() {
            self.rotate(&self.own, provider, core);
        }
        self
    }

    fn rotate(&self, slot: &OnceLock<Keyring>, provider: Provider, core: &Core) {
        slot.get_or_init(|| {
            let (keyring, rotation) =
                Keyring::rotating(provider, self.region.clone(), core.environment().clone());
            core.keep_running(rotation);
            keyring
        });
    }

    fn keyring(&self, origin: Origin) -> Option<&Keyring> {
        self.own.get().or_else(|| self.borrowed.get().filter(|_| origin == Origin::Background))
    }

    /// Signs a DynamoDB request if there is a key. It waits for one until `deadline`.
    pub(crate) async fn sign(
        &self,
        job: &mut HttpJob<'_>,
        origin: Origin,
        core: &Core,
        deadline: Instant,
    ) -> Result<Option<Signed>, Error> {
        let BufferedRequest { head, body } = &mut job.request;
        let is_dynamodb = head.method == Method::POST && head.uri == "/";
        let Some(keyring) = self.keyring(origin).filter(|_| is_dynamodb) else { return Ok(None) };
        head.headers.entry(HOST).or_insert_with(|| self.host.clone());
        loop {
            let (now, skew) = (core.environment().wall_time(), self.skew.get());
            if let Some(key) = keyring.try_sign(&mut head.headers, body, now, skew.apply(now)) {
                return Ok(Some(Signed { key, skew }));
            }
            Box::pin(core.wait_for_task(wait_for_key(keyring, deadline))).await?;
        }
    }

    /// Whether a request whose signature was refused would now get a better one.
    pub(crate) async fn can_do_better(
        &self,
        signed: Signed,
        reply: &HeaderMap,
        origin: Origin,
        core: &Core,
        deadline: Instant,
    ) -> bool {
        self.skew.learn(reply, core.environment().wall_time());
        let Some(keyring) = self.keyring(origin) else { return false };
        let has_replaced = core.wait_for_task(keyring.has_replaced(signed.key));
        self.skew.get() != signed.skew || timeout_at(deadline, has_replaced).await == Ok(true)
    }
}

#[cfg(feature = "aws-sdk")]
impl Signing {
    /// The URL for the SDK to sign for. It is never dialled.
    pub(crate) fn url(&self) -> String {
        format!("http://{}", String::from_utf8_lossy(self.host.as_bytes()))
    }

    pub(crate) fn region(&self) -> &str {
        &self.region
    }

    /// Borrows what `provider` gives, unless background requests have a key already.
    pub(crate) fn borrow(&self, provider: impl FnOnce() -> Option<Provider>, core: &Core) {
        if self.keyring(Origin::Background).is_none()
            && let Some(provider) = provider()
        {
            self.rotate(&self.borrowed, provider, core);
        }
    }
}

async fn wait_for_key(keyring: &Keyring, deadline: Instant) -> Result<(), Error> {
    let late = |_| {
        Error::new(
            ErrorKind::Credentials,
            "the credentials provider gave no key before the deadline",
        )
    };
    let failed = |cause: Arc<_>| {
        Error::new(
            ErrorKind::Credentials,
            format!("the credentials provider failed: {}", describe(&cause)),
        )
        .with_source(cause)
    };
    timeout_at(deadline, keyring.ask_provider()).await.map_err(late)?.map_err(failed)
}
