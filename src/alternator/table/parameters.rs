//! The body of a request, as its builder collects it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::target::Target;
use crate::call::RequestOptions;
use crate::error::{Error, ErrorKind};

pub(super) struct Parameters {
    pub(super) target: Arc<Target>,
    pub(super) options: RequestOptions,
    /// Each with its value as JSON.
    fields: Vec<(&'static str, Vec<u8>)>,
    expressions: BTreeMap<&'static str, &'static str>,
    pub(super) names: BTreeMap<&'static str, String>,
    values: BTreeMap<&'static str, Vec<u8>>,
    /// The first thing that could not be encoded.
    error: Option<Error>,
}

pub(super) fn invalid(what: &str, problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidRequest, format!("cannot send {what}: {problem}"))
}

impl Parameters {
    pub(super) fn new(target: &Arc<Target>) -> Self {
        Self {
            target: Arc::clone(target),
            options: RequestOptions::new(),
            fields: Vec::new(),
            expressions: BTreeMap::new(),
            names: BTreeMap::new(),
            values: BTreeMap::new(),
            error: None,
        }
    }

    pub(super) fn refuse(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    pub(super) fn set(&mut self, field: &'static str, value: impl Serialize) {
        self.set_json(field, serde_json::to_vec(&value));
    }

    pub(super) fn set_json(&mut self, field: &'static str, json: serde_json::Result<Vec<u8>>) {
        self.fields.retain(|(other, _)| *other != field);
        match json {
            Ok(json) => self.fields.push((field, json)),
            Err(problem) => self.refuse(invalid(field, problem)),
        }
    }

    pub(super) fn set_expression(&mut self, field: &'static str, expression: &'static str) {
        // Dropping one condition for another would let a write through that was meant to fail.
        if self.expressions.insert(field, expression).is_some() {
            self.refuse(invalid(field, "it is given twice; join the two in one expression"));
        }
    }

    pub(super) fn set_value(&mut self, placeholder: &'static str, value: impl Serialize) {
        match super::encode::attribute(&value) {
            Ok(json) => drop(self.values.insert(placeholder, json)),
            Err(problem) => self.refuse(invalid(placeholder, problem)),
        }
    }

    /// `extra` are further fields, each with its value as JSON.
    pub(super) fn body(&self, extra: &[(&str, String)]) -> Result<Vec<u8>, Error> {
        self.error.clone().map_or(Ok(()), Err)?;
        let mut body =
            Vec::with_capacity(256 + self.fields.iter().map(|it| it.1.len()).sum::<usize>());
        body.extend_from_slice(br#"{"TableName":"#);
        push_json(&mut body, &self.target.name);
        let extra = extra.iter().map(|(field, json)| (*field, json.as_bytes()));
        for (field, json) in
            self.fields.iter().map(|(field, json)| (*field, &json[..])).chain(extra)
        {
            push_field(&mut body, field).extend_from_slice(json);
        }
        for (field, expression) in &self.expressions {
            push_json(push_field(&mut body, field), expression);
        }
        let implied =
            self.expressions.values().flat_map(|it| placeholders(it)).map(|it| (it, &it[1..]));
        let names: BTreeMap<_, _> =
            implied.chain(self.names.iter().map(|(it, name)| (*it, &**name))).collect();
        if !names.is_empty() {
            push_json(push_field(&mut body, "ExpressionAttributeNames"), &names);
        }
        if !self.values.is_empty() {
            push_field(&mut body, "ExpressionAttributeValues").push(b'{');
            self.values
                .iter()
                .for_each(|(it, json)| push_field(&mut body, it).extend_from_slice(json));
            body.push(b'}');
        }
        body.push(b'}');
        Ok(body)
    }
}

/// Each `#name` in an expression.
fn placeholders(expression: &str) -> impl Iterator<Item = &str> {
    expression.match_indices('#').map(|(start, _)| {
        let rest = expression[start + 1..]
            .trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
        &expression[start..expression.len() - rest.len()]
    })
}

fn push_field<'a>(body: &'a mut Vec<u8>, name: &str) -> &'a mut Vec<u8> {
    if body.last() != Some(&b'{') {
        body.push(b',');
    }
    push_json(body, name);
    body.push(b':');
    body
}

fn push_json(body: &mut Vec<u8>, text: &(impl Serialize + ?Sized)) {
    serde_json::to_writer(body, text).expect("strings can always be written to memory");
}

/// The setters of a request that keeps its [`Parameters`] in the field `parameters`.
macro_rules! request_options {
    () => {
        /// Says which attribute a `#placeholder` stands for. Without this, `#age` is `age`.
        pub fn name(mut self, placeholder: &'static str, attribute: impl Into<String>) -> Self {
            self.parameters.names.insert(placeholder, attribute.into());
            self
        }

        /// Sets a deadline, or a word on idempotence, for each request that this makes.
        pub fn options(mut self, options: $crate::RequestOptions) -> Self {
            self.parameters.options = options;
            self
        }
    };
    (with values) => {
        request_options!();

        /// Gives the value of a `:placeholder`.
        pub fn value(mut self, placeholder: &'static str, value: impl serde::Serialize) -> Self {
            self.parameters.set_value(placeholder, value);
            self
        }
    };
}

/// A `Debug` that leaves out the request, which is users' data.
macro_rules! opaque_debug {
    ($($name:ident $(<$item:ident>)?),*) => {$(
        impl$(<$item>)? std::fmt::Debug for $name$(<$item>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

pub(super) use {opaque_debug, request_options};
