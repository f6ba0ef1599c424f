//! A key, given outright or in files that may change.

use std::path::PathBuf;

use super::reader::{Reader, needs};
use crate::alternator::{AlternatorBuilder, Credentials};
use crate::error::Error;
use crate::small_file;
use crate::text::bare;

/// The key's id, or its secret.
enum Part {
    Text(String),
    File { setting: String, path: PathBuf },
}

pub(super) fn apply(config: &Reader<'_>, builder: &mut AlternatorBuilder) -> Result<(), Error> {
    config.set(builder, "region", |builder, region: String| builder.region(region))?;
    let (id, secret) =
        match (Part::given(config, "access_key_id")?, Part::given(config, "secret_access_key")?) {
            (Some(id), Some(secret)) => (id, secret),
            (Some(_), None) => return Err(needs("access_key_id", "secret_access_key")),
            (None, Some(_)) => return Err(needs("secret_access_key", "access_key_id")),
            (None, None) => return Ok(()),
        };
    let is_fixed = matches!((&id, &secret), (Part::Text(_), Part::Text(_)));
    let token = config.get::<String>("session_token")?;
    let read = move || {
        let key = Credentials::new(id.read()?, secret.read()?);
        Ok::<_, Error>(token.iter().fold(key, Credentials::session_token))
    };
    // Files are read now as well, so that a wrong path stops the start.
    let key = read()?;
    (builder.signing.credentials, builder.signing.provider) = (None, None);
    *builder = if is_fixed {
        builder.clone().credentials(key)
    } else {
        builder.clone().credentials_provider(move || std::future::ready(read().map_err(Into::into)))
    };
    Ok(())
}

impl Part {
    fn given(config: &Reader<'_>, name: &str) -> Result<Option<Self>, Error> {
        let setting = format!("{name}_file");
        match (config.get(name)?, config.get(&setting)?) {
            (Some(_), Some(_)) => Err(Error::config(&setting, format!("`{name}` is set as well"))),
            (text, path) => {
                Ok(text.map(Self::Text).or(path.map(|path| Self::File { setting, path })))
            }
        }
    }

    fn read(&self) -> Result<String, Error> {
        let (setting, path) = match self {
            Self::Text(text) => return Ok(text.clone()),
            Self::File { setting, path } => (setting, path),
        };
        let refuse =
            |problem: &str| Error::config(setting, format!("{}: {problem}", path.display()));
        let bytes = small_file::read(path).map_err(|error| refuse(&error.to_string()))?;
        let text = str::from_utf8(&bytes).ok().map(bare);
        let line = text.filter(|text| !text.is_empty() && !text.contains('\n'));
        line.map(str::to_owned).ok_or_else(|| refuse("expected one line of UTF-8"))
    }
}
