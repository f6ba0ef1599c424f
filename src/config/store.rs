//! The settings that have been given.

use std::collections::BTreeMap;
use std::fmt;

use super::catalog::CATALOG;
use super::setting::Setting;
use super::value::FromSetting;
use crate::error::{Error, ErrorKind};
use crate::text::bare;

/// How much of a name or a value an error quotes.
const QUOTED_CHARS: usize = 80;

/// Settings as data, for the `config` method of any builder.
///
/// They come from the environment, a TOML file, any serde format, or one by one. Each source
/// overrides those before it, setting by setting. An unknown name, or a value of the wrong form,
/// is refused as it is read. `Debug` and `Serialize` leave out secrets.
///
/// ```
/// use alternator_lb::{Alternator, Config};
///
/// # fn example() -> Result<(), alternator_lb::Error> {
/// // With ALTERNATOR_SEEDS=10.0.0.1,10.0.0.2 and ALTERNATOR_RETRY_MAX_ATTEMPTS=3:
/// let config = Config::new().with("deadline", "2s")?.with_env("ALTERNATOR_")?;
/// let cluster = Alternator::builder().config(config).connect_lazy()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
pub struct Config {
    /// Each text has passed its setting's check.
    values: BTreeMap<&'static str, String>,
    declared: Vec<Setting>,
}

/// A name and a value, as one source has them.
pub(super) struct Entry {
    pub(super) name: String,
    pub(super) text: String,
}

impl Config {
    /// No settings, which leaves every default as it is.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes room for settings of your own, so that one file or prefix can hold them beside the
    /// balancer's. Builders ignore them, and [`get`](Self::get) reads them.
    #[must_use]
    pub fn declare(mut self, settings: impl IntoIterator<Item = Setting>) -> Self {
        self.declared.extend(settings);
        self
    }

    /// Sets one setting. Case and separators in `name` do not matter.
    ///
    /// # Errors
    ///
    /// If there is no such setting, or `value` is not of its form.
    pub fn with(self, name: &str, value: impl fmt::Display) -> Result<Self, Error> {
        self.with_entries([Entry { name: name.to_owned(), text: value.to_string() }], str::to_owned)
    }

    /// Takes out the settings whose names start with `prefix`, such as `scope` or `tls.`.
    #[must_use]
    pub fn without(mut self, prefix: &str) -> Self {
        self.values.retain(|name, _| !name.starts_with(prefix));
        self
    }

    /// A setting's value, if it was given.
    ///
    /// # Errors
    ///
    /// If there is no such setting, or its value cannot be read as a `T`.
    pub fn get<T: FromSetting>(&self, name: &str) -> Result<Option<T>, Error> {
        let setting = self.find(name).ok_or_else(|| self.unknown(name, str::to_owned))?;
        let value = self.values.get(setting.name()).map(|text| T::from_setting(text));
        value.transpose().map_err(|expected| Error::config(name, expected))
    }

    /// Every setting that there is: those that were [declared](Self::declare), then the library's.
    pub fn settings(&self) -> impl Iterator<Item = &Setting> {
        self.declared.iter().chain(CATALOG)
    }

    pub(super) fn find(&self, name: &str) -> Option<&Setting> {
        self.settings().find(|setting| setting.is_called(name))
    }

    /// The names of the library's settings that were given.
    pub(super) fn given(&self) -> impl Iterator<Item = &'static str> {
        CATALOG.iter().map(Setting::name).filter(|name| self.values.contains_key(name))
    }

    /// The settings that were given, with each text unless it is secret.
    pub(super) fn shown(&self) -> impl Iterator<Item = (&'static str, Option<&str>)> {
        self.settings().filter_map(|setting| {
            let text = self.values.get(setting.name())?;
            Some((setting.name(), (!setting.is_secret).then_some(text.as_str())))
        })
    }

    /// Adds one source's entries. `spell` gives a name as that source writes it.
    pub(super) fn with_entries(
        mut self,
        entries: impl IntoIterator<Item = Entry>,
        spell: impl Fn(&str) -> String,
    ) -> Result<Self, Error> {
        let mut added = BTreeMap::new();
        for Entry { name, text } in entries {
            let setting = self.find(&name).ok_or_else(|| self.unknown(&name, &spell))?;
            let text = bare(&text);
            // Templates leave a variable empty where they mean to leave it out.
            if text.is_empty() && setting.name() != "user_agent" {
                continue;
            }
            (setting.check)(text)
                .map_err(|expected| invalid(setting, &spell(&name), text, expected))?;
            if added.insert(setting.name(), text.to_owned()).is_some_and(|other| other != text) {
                return Err(Error::config(&spell(setting.name()), "it is given twice"));
            }
        }
        self.values.extend(added);
        Ok(self)
    }

    fn unknown(&self, name: &str, spell: impl Fn(&str) -> String) -> Error {
        let name: String = name.chars().take(QUOTED_CHARS).collect();
        let likenesses = self.settings().map(|setting| (setting.likeness(&name), setting.name()));
        let nearest = likenesses.reduce(|best, next| if next.0 > best.0 { next } else { best });
        let nearest = spell(nearest.map_or("", |(_, nearest)| nearest));
        let name = spell(&name).escape_debug().to_string();
        Error::new(
            ErrorKind::Config,
            format!("unknown setting `{name}`; the nearest is `{nearest}`"),
        )
    }
}

fn invalid(setting: &Setting, name: &str, text: &str, expected: String) -> Error {
    // An address may have a password in it, and its own error quotes what is safe.
    if setting.is_secret || text.contains('@') || setting.form().starts_with("ADDRESS") {
        return Error::config(name, expected);
    }
    let text: String = text.chars().take(QUOTED_CHARS).collect();
    Error::config(name, format!("{expected}, not {text:?}"))
}

/// Two are equal if they were given the same texts.
impl PartialEq for Config {
    fn eq(&self, other: &Self) -> bool {
        self.values == other.values
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.shown().map(|(name, text)| (name, text.unwrap_or("(secret)")));
        f.debug_map().entries(entries).finish()
    }
}
