//! Conditions: terms on top-level attributes, joined by `AND`.

use serde_json::Value;

use super::expression::Expressions;
use super::request::Item;
use super::value::Attribute;
use crate::testing::error::{ApiError, ApiResult};

pub(super) struct Term<'a> {
    pub name: &'a str,
    operator: &'static str,
    pub operands: Vec<(&'a Value, Attribute)>,
}

/// Each comparison, with the one that says the same of its operands the other way round.
const COMPARISONS: [(&str, &str); 6] =
    [("=", "="), ("<>", "<>"), ("<", ">"), ("<=", ">="), (">", "<"), (">=", "<=")];

impl<'a> Term<'a> {
    /// The terms of the expression `parameter`; none if the request lacks it.
    pub fn parse_all(request: Expressions<'a>, parameter: &str) -> ApiResult<Vec<Self>> {
        let Some(mut words) = request.words(parameter)? else { return Ok(Vec::new()) };
        let unsupported = || {
            ApiError::unsupported(format!(
                "a {parameter} other than comparisons with values, BETWEEN, begins_with, attribute_exists and attribute_not_exists, joined by AND"
            ))
        };
        let count = |bracket| words.iter().filter(|&&word| word == bracket).count();
        if count("(") != count(")") {
            return Err(ApiError::validation(format!("{parameter} has unbalanced parentheses")));
        }
        // With AND as the only operator, grouping changes nothing.
        words.retain(|word| !matches!(*word, "(" | ")"));
        let (mut rest, mut terms) = (&words[..], Vec::new());
        loop {
            let (name, operator, operands, tail) = next_term(rest).ok_or_else(unsupported)?;
            let operand = |word: &str| {
                let value = request
                    .value(Some(word).filter(|it| it.starts_with(':')).ok_or_else(unsupported)?)?;
                Ok((value, Attribute::parse(value)?))
            };
            let term = Self {
                name: request.name(name)?,
                operator,
                operands: operands.into_iter().map(operand).collect::<ApiResult<_>>()?,
            };
            terms.push(term.checked()?);
            match tail {
                [] => return Ok(terms),
                [and, more @ ..] if and.eq_ignore_ascii_case("AND") => rest = more,
                _ => return Err(unsupported()),
            }
        }
    }

    fn checked(self) -> ApiResult<Self> {
        let is_valid = match (self.operator, &self.operands[..]) {
            ("BETWEEN", [(_, low), (_, high)]) => {
                low.order(high).is_some_and(|order| order.is_le())
            }
            ("begins_with", [(_, prefix)]) => prefix.begins_with(prefix),
            ("<" | "<=" | ">" | ">=", [(_, bound)]) => bound.order(bound).is_some(),
            _ => true,
        };
        let invalid =
            ApiError::validation(format!("the operands of {} do not suit it", self.operator));
        is_valid.then_some(self).ok_or(invalid)
    }

    pub fn is_equality(&self) -> bool {
        self.operator == "="
    }

    pub fn suits_a_sort_key(&self) -> bool {
        self.operator != "<>" && !self.operands.is_empty()
    }

    pub fn holds(&self, item: Option<&Item>) -> bool {
        let value = item.and_then(|item| Attribute::parse(item.get(self.name)?).ok());
        let Some(value) = value else {
            return matches!(self.operator, "attribute_not_exists" | "<>");
        };
        let order = |index: usize| value.order(&self.operands[index].1);
        match self.operator {
            "=" => value == self.operands[0].1,
            "<>" => value != self.operands[0].1,
            "<" => order(0).is_some_and(|it| it.is_lt()),
            "<=" => order(0).is_some_and(|it| it.is_le()),
            ">" => order(0).is_some_and(|it| it.is_gt()),
            ">=" => order(0).is_some_and(|it| it.is_ge()),
            "BETWEEN" => {
                order(0).zip(order(1)).is_some_and(|(low, high)| low.is_ge() && high.is_le())
            }
            "begins_with" => value.begins_with(&self.operands[0].1),
            operator => operator == "attribute_exists",
        }
    }
}

/// The name, operator and operands of the term that `words` begin with, and the words after it.
fn next_term<'a, 'w>(
    words: &'w [&'a str],
) -> Option<(&'a str, &'static str, Vec<&'a str>, &'w [&'a str])> {
    let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
    Some(match *words {
        ["attribute_exists", name, ref tail @ ..] => (name, "attribute_exists", vec![], tail),
        ["attribute_not_exists", name, ref tail @ ..] => {
            (name, "attribute_not_exists", vec![], tail)
        }
        ["begins_with", name, ",", prefix, ref tail @ ..] => {
            (name, "begins_with", vec![prefix], tail)
        }
        [name, between, low, and, high, ref tail @ ..]
            if is(between, "BETWEEN") && is(and, "AND") =>
        {
            (name, "BETWEEN", vec![low, high], tail)
        }
        [left, sign, right, ref tail @ ..] => {
            let &(forward, reverse) = COMPARISONS.iter().find(|(forward, _)| *forward == sign)?;
            if left.starts_with(':') {
                (right, reverse, vec![left], tail)
            } else {
                (left, forward, vec![right], tail)
            }
        }
        _ => return None,
    })
}
