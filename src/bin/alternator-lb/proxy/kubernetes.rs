//! A fleet that is the pods of a Kubernetes Service.

use alternator_lb::{BoxError, Config};

/// The API server is the one of `kubeconfig`, or else that of the pod's own service account.
#[cfg(feature = "kubernetes")]
pub async fn pods(config: &Config) -> Result<alternator_lb::Kubernetes, BoxError> {
    use kube::config::{KubeConfigOptions, Kubeconfig};

    let access = match config.get::<std::path::PathBuf>("kubeconfig")? {
        Some(path) => {
            let failed = |error| format!("`kubeconfig`: cannot use {}: {error}", path.display());
            let (file, current_context) =
                (Kubeconfig::read_from(&path).map_err(failed)?, KubeConfigOptions::default());
            kube::Config::from_custom_kubeconfig(file, &current_context).await.map_err(failed)?
        }
        None => kube::Config::incluster().map_err(|error| {
            format!("give --kubeconfig, since this is no pod with a service account: {error}")
        })?,
    };
    // `kube` panics without a default provider, if the build has several to choose from.
    #[allow(deprecated, reason = "the library uses this provider too")]
    rustls::crypto::ring::default_provider().install_default().ok();
    Ok(config.kubernetes(access.try_into()?)?)
}

#[cfg(not(feature = "kubernetes"))]
pub async fn pods(_: &Config) -> Result<Vec<alternator_lb::Endpoint>, BoxError> {
    Err("`kubernetes.service` needs a command that is built with `--features cli,kubernetes`"
        .into())
}
