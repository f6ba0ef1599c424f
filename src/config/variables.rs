//! Settings from environment variables.

use std::ffi::OsString;

use super::store::{Config, Entry};
use crate::error::Error;

impl Config {
    /// Reads the variables that start with `ALTERNATOR_`, such as `ALTERNATOR_SEEDS` and
    /// `ALTERNATOR_RETRY_MAX_ATTEMPTS`.
    ///
    /// # Errors
    ///
    /// If one of them is no setting, or its value is not of the setting's form.
    pub fn from_env() -> Result<Self, Error> {
        Self::new().with_env("ALTERNATOR_")
    }

    /// Adds the variables that start with `prefix`. One that is empty counts as not set, and those
    /// that Kubernetes makes for a Service of the same name are passed over.
    ///
    /// # Errors
    ///
    /// As for [`from_env`](Self::from_env).
    pub fn with_env(self, prefix: &str) -> Result<Self, Error> {
        self.with_variables(prefix, std::env::vars_os())
    }

    fn with_variables(
        self,
        prefix: &str,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> Result<Self, Error> {
        let prefix = format!("{}_", prefix.trim_end_matches('_'));
        let mut entries = Vec::new();
        for (variable, value) in variables {
            // The first line of an environment file brings the file's byte-order mark along.
            let variable = variable.to_string_lossy();
            let variable = variable.trim_start_matches('\u{feff}').trim();
            let Some(name) = variable.strip_prefix(&prefix) else { continue };
            let text =
                value.into_string().map_err(|_| Error::config(variable, "it is not UTF-8"))?;
            if self.find(name).is_some() || !is_service_link(variable, &text) {
                entries.push(Entry { name: name.to_owned(), text });
            }
        }
        self.with_entries(entries, |name| {
            format!("{prefix}{}", name.replace('.', "_").to_uppercase())
        })
    }
}

/// Kubernetes describes each Service to each pod, in variables that start with the Service's name.
fn is_service_link(variable: &str, value: &str) -> bool {
    let names_a_port = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
    variable.ends_with("_SERVICE_HOST")
        || variable.contains("_SERVICE_PORT")
        || variable.ends_with("_PORT") && value.contains("://")
        || variable.split("_PORT_").skip(1).any(names_a_port)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(variables: &[(&str, &str)]) -> Result<Config, String> {
        let variables = variables.iter().map(|&(name, value)| (name.into(), value.into()));
        Config::new().with_variables("ALTERNATOR", variables).map_err(|error| error.to_string())
    }

    #[test]
    fn an_environment_file_from_windows_gives_the_same_settings() {
        let plain = read(&[("ALTERNATOR_SEEDS", "a,b"), ("ALTERNATOR_RETRY_BACKOFF", "5ms")]);
        let saved = read(&[
            ("\u{feff}ALTERNATOR_SEED", "\"a,b\"\r"),
            ("ALTERNATOR_RETRY__BACKOFF", " '5ms'\r"),
            ("ALTERNATOR_RACK", "\r"),
        ]);
        assert_eq!(
            format!("{:?}", saved.as_ref().unwrap()),
            r#"{"seeds": "a,b", "retry.backoff": "5ms"}"#
        );
        assert_eq!(plain, saved);
    }

    #[test]
    fn what_kubernetes_adds_for_a_service_is_passed_over() {
        let config = read(&[
            ("ALTERNATOR_SERVICE_HOST", "192.0.2.1"),
            ("ALTERNATOR_LB_SERVICE_PORT_HTTP", "8000"),
            ("ALTERNATOR_PORT", "tcp://192.0.2.1:8000"),
            ("ALTERNATOR_PORT_8000_TCP_ADDR", "192.0.2.1"),
            ("PATH", "/bin"),
        ]);
        assert_eq!(config, Ok(Config::new()));
        assert!(read(&[("ALTERNATOR_PORT", "8000")]).unwrap_err().contains("`ALTERNATOR_PORT`"));
    }

    #[test]
    fn errors_name_variables_as_variables() {
        assert_eq!(
            read(&[("ALTERNATOR_RETRY_MAX_ATEMPTS", "3")]).unwrap_err(),
            "unknown setting `ALTERNATOR_RETRY_MAX_ATEMPTS`; \
             the nearest is `ALTERNATOR_RETRY_MAX_ATTEMPTS`"
        );
        assert!(
            read(&[("ALTERNATOR_DEADLINE", "5")]).unwrap_err().contains("`ALTERNATOR_DEADLINE`")
        );
        let twice = read(&[("ALTERNATOR_SEED", "a"), ("ALTERNATOR_SEEDS", "b")]);
        assert!(twice.unwrap_err().contains("given twice"));
    }
}
