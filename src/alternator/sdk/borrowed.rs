//! An SDK client's credentials, for the balancer's own background requests.

use std::sync::Arc;

use aws_runtime::auth::sigv4::SCHEME_ID;
use aws_smithy_runtime_api::client::http::SharedHttpClient;
use aws_smithy_runtime_api::client::identity::{ResolveIdentity, SharedIdentityResolver};
use aws_smithy_runtime_api::client::runtime_components::{GetIdentityResolver, RuntimeComponents};
use aws_smithy_types::config_bag::ConfigBag;
use futures_util::FutureExt;

use crate::alternator::auth::{Credentials, Provider};
use crate::error::BoxError;

/// Returns `None` if the client has no credentials.
pub(super) fn provider_of(components: &RuntimeComponents) -> Option<Provider> {
    let resolver = components.identity_resolver(SCHEME_ID)?;
    // Several components hold the balancer, which would then keep itself alive.
    let mut detached = components.to_builder().with_http_client(None::<SharedHttpClient>);
    detached.set_interceptors(std::iter::empty());
    let components = detached.build().ok()?;
    Some(Arc::new(move || resolve(resolver.clone(), components.clone()).boxed()))
}

async fn resolve(
    resolver: SharedIdentityResolver,
    components: RuntimeComponents,
) -> Result<Credentials, BoxError> {
    let identity = resolver.resolve_identity(&components, &ConfigBag::base()).await?;
    let key: &aws_credential_types::Credentials =
        identity.data().ok_or("the SDK's identity is not an access key")?;
    let mut credentials = Credentials::new(key.access_key_id(), key.secret_access_key());
    if let Some(token) = key.session_token() {
        credentials = credentials.session_token(token);
    }
    Ok(key.expiry().into_iter().fold(credentials, Credentials::expires_at))
}
