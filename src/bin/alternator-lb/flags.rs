//! A flag for each setting, over the environment, over a file.

use std::path::PathBuf;

use alternator_lb::{BoxError, Config, FromSetting, Setting};
use clap::{Arg, ArgAction, ArgMatches, Command};

const PREFIX: &str = "ALTERNATOR_";
const AFTER_HELP: &str = "Each setting can also be a variable, such as ALTERNATOR_RETRY_MAX_ATTEMPTS, \
                          or a key of the file. Flags override variables, and variables the file.";
/// A repeated flag of these forms adds to its list. Of any other, the last one counts.
const LISTS: [&str; 3] = ["ADDRESSES", "LIST", "NAME=VALUE"];

fn spelled(name: &str) -> String {
    name.replace(['.', '_'], "-")
}

pub fn add_to(command: Command, config: &Config) -> Command {
    let takes_words = command.get_positionals().next().is_some();
    let flag = |setting: &Setting| {
        let with_underscores = Some(setting.name().replace('.', "_")).filter(|it| it.contains('_'));
        let flag = Arg::new(setting.name())
            .long(spelled(setting.name()))
            .aliases(with_underscores)
            .visible_aliases(setting.alias().map(spelled));
        let flag = flag.help(setting.help()).value_name(setting.form()).action(ArgAction::Append);
        match setting.form() {
            bool::FORM => {
                flag.num_args(0..=1).require_equals(takes_words).default_missing_value("true")
            }
            _ => flag,
        }
    };
    command.args(config.settings().map(flag)).after_help(AFTER_HELP)
}

pub fn read(matches: &ArgMatches, blank: Config) -> Result<Config, BoxError> {
    let without_file = add_variables_and_flags(blank.clone(), matches)?;
    match without_file.get::<PathBuf>("config")? {
        Some(file) => add_variables_and_flags(blank.with_file(file)?, matches),
        None => Ok(without_file),
    }
}

fn add_variables_and_flags(base: Config, matches: &ArgMatches) -> Result<Config, BoxError> {
    let mut config = base.clone().with_env(PREFIX)?;
    for setting in base.settings() {
        let Some(values) = matches.get_many::<String>(setting.name()) else { continue };
        let values: Vec<_> = values.map(String::as_str).collect();
        let first = if LISTS.contains(&setting.form()) { 0 } else { values.len() - 1 };
        config = config.with(setting.name(), values[first..].join("\n"))?;
    }
    Ok(config)
}
