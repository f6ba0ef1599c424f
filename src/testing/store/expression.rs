//! The few forms of expression that the store understands.

use serde_json::{Value, json};

use super::request::{Item, text};
use super::value::Attribute;
use crate::testing::error::{ApiError, ApiResult};

/// A request, seen as its expressions and their placeholders.
#[derive(Clone, Copy)]
pub(super) struct Expressions<'a>(pub &'a Value);

impl<'a> Expressions<'a> {
    /// The projected names; none means all.
    pub fn projection(self) -> ApiResult<Vec<&'a str>> {
        let Some(words) = self.words("ProjectionExpression")? else {
            return Ok(Vec::new());
        };
        let name = |path: &[&'a str]| match path {
            [name] => self.name(name),
            _ => Err(ApiError::unsupported("projections other than top-level names")),
        };
        words.split(|&word| word == ",").map(name).collect()
    }

    /// Refuses a name or a value that no expression uses, as the server does.
    pub fn check_all_are_used(self) -> ApiResult<()> {
        let expressions = self
            .0
            .as_object()
            .into_iter()
            .flat_map(|it| it.keys())
            .filter(|it| it.ends_with("Expression"));
        let words: Vec<_> =
            expressions.map(|parameter| self.words(parameter)).collect::<ApiResult<_>>()?;
        for parameter in ["ExpressionAttributeNames", "ExpressionAttributeValues"] {
            let Some(given) = self.0.get(parameter) else { continue };
            let given = given
                .as_object()
                .filter(|it| !it.is_empty())
                .ok_or_else(|| ApiError::validation(format!("{parameter} must not be empty")))?;
            if let Some(unused) = given
                .keys()
                .find(|&name| !words.iter().flatten().flatten().any(|word| word == name))
            {
                return Err(ApiError::validation(format!(
                    "{parameter} has {unused}, which no expression uses"
                )));
            }
        }
        self.0.get("ExpressionAttributeValues").map(Attribute::parse_item).transpose().map(drop)
    }

    /// Applies the update expression, and returns the names that it changed.
    pub fn update(self, item: &mut Item) -> ApiResult<Vec<&'a str>> {
        let Some(words) = self.words("UpdateExpression")? else {
            return Ok(Vec::new());
        };
        let (mut rest, mut clause, mut updated) = (&words[..], String::new(), Vec::new());
        while let [lead, action @ ..] = rest {
            if *lead != "," {
                clause = lead.to_ascii_uppercase();
            }
            let (name, value, tail) = match (clause.as_str(), action) {
                ("SET", [name, "=", value, tail @ ..]) if value.starts_with(':') => {
                    (self.name(name)?, self.value(value)?.clone(), tail)
                }
                ("ADD", [name, value, tail @ ..]) => {
                    let name = self.name(name)?;
                    (name, add(item.get(name), self.value(value)?)?, tail)
                }
                _ => {
                    return Err(ApiError::unsupported(
                        "updates other than `SET a = :v` and `ADD a :n`",
                    ));
                }
            };
            if updated.contains(&name) {
                return Err(ApiError::validation(format!("the update changes {name} twice")));
            }
            Attribute::parse(&value)?;
            item.insert(name.to_owned(), value);
            updated.push(name);
            rest = tail;
        }
        Ok(updated)
    }

    /// An expression's names, placeholders and punctuation, if the request has it.
    pub fn words(self, parameter: &str) -> ApiResult<Option<Vec<&'a str>>> {
        if self.0.get(parameter).is_none() {
            return Ok(None);
        }
        let mut rest = text(self.0, parameter)?.trim_start();
        let mut words = Vec::new();
        while let Some(first) = rest.chars().next() {
            let body = &rest[first.len_utf8()..];
            let is_word = in_name(first) || "#:".contains(first);
            let is_pair = ["<=", ">=", "<>"].iter().any(|pair| rest.starts_with(pair));
            let after =
                if is_word { body.trim_start_matches(in_name) } else { &body[is_pair.into()..] };
            words.push(&rest[..rest.len() - after.len()]);
            rest = after.trim_start();
        }
        if words.is_empty() {
            return Err(ApiError::validation(format!("{parameter} must not be empty")));
        }
        Ok(Some(words))
    }

    pub fn name(self, word: &'a str) -> ApiResult<&'a str> {
        if word.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return Ok(word);
        }
        let name = self.0["ExpressionAttributeNames"][word].as_str();
        name.ok_or_else(|| ApiError::validation(format!("ExpressionAttributeNames lacks {word}")))
    }

    pub fn value(self, word: &str) -> ApiResult<&'a Value> {
        let value = self.0["ExpressionAttributeValues"].get(word);
        value.ok_or_else(|| ApiError::validation(format!("ExpressionAttributeValues lacks {word}")))
    }
}

fn in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// An item with only the named attributes, or with all if none is named.
pub(super) fn project(item: &Item, names: &[&str]) -> Value {
    let kept = item.iter().filter(|(name, _)| names.is_empty() || names.contains(&name.as_str()));
    Value::Object(kept.map(|(name, value)| (name.clone(), value.clone())).collect())
}

fn add(current: Option<&Value>, amount: &Value) -> ApiResult {
    let current = current.map_or(Some("0"), |current| current["N"].as_str());
    let sum = current.zip(amount["N"].as_str()).and_then(|(a, b)| add_decimals(a, b));
    let unsupported =
        || ApiError::unsupported("ADD of anything but plain numbers of up to 38 digits");
    sum.map(|sum| json!({"N": sum})).ok_or_else(unsupported)
}

fn add_decimals(a: &str, b: &str) -> Option<String> {
    let [a, b] = [a, b].map(|number| number.split_once('.').unwrap_or((number, "")));
    let scale = a.1.len().max(b.1.len());
    let unit = 10_u128.checked_pow(scale.try_into().ok()?)?;
    let scaled =
        |(whole, fraction): (&str, &str)| format!("{whole}{fraction:0<scale$}").parse::<i128>();
    let sum = scaled(a).ok()?.checked_add(scaled(b).ok()?)?;
    let (sign, size) = (if sum < 0 { "-" } else { "" }, sum.unsigned_abs());
    let padded = format!("{sign}{}.{:0scale$}", size / unit, size % unit);
    Some(padded.trim_end_matches('0').trim_end_matches('.').to_owned())
}
