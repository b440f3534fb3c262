//! Calls of the SQL functions in `sql/`, with named arguments: as text, or to be prepared. This is
//! the one place where callers' text is bound or escaped.

use std::{
    fmt::{self, Display, Formatter, Write},
    time::Duration,
};

use serde::Serialize;
use sqlx::{Arguments, postgres::PgArguments};

use super::Error;
use crate::rules::{Key, Namespace, Revision, Time};

/// A string literal that means the same whatever `standard_conforming_strings` is.
pub(super) struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        out.write_str("E'")?;
        let mut rest = self.0;
        while let Some(at) = memchr::memchr2(b'\'', b'\\', rest.as_bytes()) {
            out.write_str(&rest[..=at])?;
            out.write_str(&rest[at..=at])?;
            rest = &rest[at + 1..];
        }
        out.write_str(rest)?;
        out.write_str("'")
    }
}

/// An argument. An empty list is sent as null.
pub(super) enum Value {
    Flag(bool),
    Integer(i32),
    Bigint(Option<i64>),
    Text(Option<String>),
    Json(Option<String>),
    Flags(Vec<bool>),
    Integers(Vec<i32>),
    Bigints(Vec<i64>),
    Texts(Vec<Option<String>>),
}

impl Value {
    pub fn json_list(items: &[impl Serialize]) -> Result<Self, Error> {
        Ok(Self::Json((!items.is_empty()).then(|| serde_json::to_string(items)).transpose()?))
    }

    pub fn texts(items: impl Iterator<Item = impl Into<String>>) -> Self {
        Self::Texts(items.map(|text| Some(text.into())).collect())
    }

    /// Indexes into another argument's list. SQL counts them from one.
    pub fn indexes(indexes: impl Iterator<Item = usize>) -> Self {
        Self::Integers(indexes.map(|index| index as i32 + 1).collect())
    }

    fn bind(&self, to: &mut PgArguments) -> Result<(), sqlx::error::BoxDynError> {
        fn list<T>(items: &[T]) -> Option<&[T]> {
            Some(items).filter(|items| !items.is_empty())
        }
        match self {
            Self::Flag(flag) => to.add(flag),
            Self::Integer(number) => to.add(number),
            Self::Bigint(number) => to.add(number),
            Self::Text(text) | Self::Json(text) => to.add(text),
            Self::Flags(items) => to.add(list(items)),
            Self::Integers(items) => to.add(list(items)),
            Self::Bigints(items) => to.add(list(items)),
            Self::Texts(items) => to.add(list(items)),
        }
    }
}

impl Display for Value {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        fn array(items: &[impl Display], out: &mut Formatter<'_>) -> fmt::Result {
            let Some((first, rest)) = items.split_first() else { return out.write_str("NULL") };
            write!(out, "'{{{first}")?;
            rest.iter().try_for_each(|item| write!(out, ",{item}"))?;
            out.write_str("}'")
        }
        fn text(text: &Option<String>, out: &mut Formatter<'_>) -> fmt::Result {
            match text {
                Some(text) => Quoted(text).fmt(out),
                None => out.write_str("NULL"),
            }
        }
        match self {
            Self::Flag(flag) => flag.fmt(out),
            Self::Integer(number) => number.fmt(out),
            // Quoted, or Postgres would evaluate a cast for a number that fits 32 bits.
            Self::Bigint(Some(number)) => write!(out, "'{number}'"),
            Self::Bigint(None) => out.write_str("NULL"),
            Self::Text(value) | Self::Json(value) => text(value, out),
            Self::Flags(items) => array(items, out),
            Self::Integers(items) => array(items, out),
            Self::Bigints(items) => array(items, out),
            Self::Texts(items) if items.is_empty() => out.write_str("NULL"),
            Self::Texts(items) => {
                for (index, item) in items.iter().enumerate() {
                    out.write_str(if index == 0 { "ARRAY[" } else { "," })?;
                    text(item, out)?;
                }
                out.write_str("]::text[]")
            }
        }
    }
}

macro_rules! values {
    ($($from:ty => |$value:ident| $make:expr,)*) => {
        $(impl From<$from> for Value {
            fn from($value: $from) -> Self {
                $make
            }
        })*
    };
}

values! {
    bool => |flag| Value::Flag(flag),
    i64 => |number| Value::Bigint(Some(number)),
    Option<i64> => |number| Value::Bigint(number),
    u64 => |count| Value::from(count.min(1 << 62) as i64),
    usize => |count| Value::Integer(count.min(i32::MAX as usize) as i32),
    Time => |time| Value::from(time.0),
    Revision => |revision| Value::from(revision.0),
    Duration => |span| Value::from(micros(span)),
    &str => |text| Value::Text(Some(text.into())),
    &Key => |key| Value::from(key.as_str()),
    &Namespace => |namespace| Value::from(namespace.as_str()),
}

pub(super) fn micros(span: Duration) -> i64 {
    span.min(crate::limits::MAX_SPAN).as_micros() as i64
}

pub(super) struct SqlCall {
    function: &'static str,
    arguments: Vec<(&'static str, Value)>,
}

impl SqlCall {
    pub fn of(function: &'static str) -> Self {
        Self { function, arguments: Vec::new() }
    }

    pub fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.arguments.push((name, value.into()));
        self
    }

    /// A query for all the rows that the function returns.
    pub fn select(&self) -> String {
        format!("SELECT * FROM {self}")
    }

    /// The call's SQL with placeholders, and their values.
    pub fn prepared(&self) -> sqlx::Result<(String, PgArguments)> {
        let (mut sql, mut values) = (String::with_capacity(1024), PgArguments::default());
        let _ = write!(sql, "leasehold.{}(", self.function);
        for (number, (name, value)) in (1..).zip(&self.arguments) {
            let separator = if number == 1 { "" } else { ", " };
            let cast = if matches!(value, Value::Json(_)) { "::jsonb" } else { "" };
            let _ = write!(sql, "{separator}{name} => ${number}{cast}");
            value.bind(&mut values).map_err(sqlx::Error::Encode)?;
        }
        Ok((sql + ")", values))
    }
}

impl Display for SqlCall {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "leasehold.{}(", self.function)?;
        for (index, (name, value)) in self.arguments.iter().enumerate() {
            write!(out, "{}{name} => {value}", if index == 0 { "" } else { ", " })?;
        }
        out.write_str(")")
    }
}

#[cfg(test)]
mod tests {
    use super::{SqlCall, Value};

    #[test]
    fn quotes_and_backslashes_stay_text() {
        let call =
            SqlCall::of("f").with("a", r"é\'; --\").with("b", Value::texts(["a'b"].into_iter()));
        assert_eq!(
            call.to_string(),
            r"leasehold.f(a => E'é\\''; --\\', b => ARRAY[E'a''b']::text[])"
        );
    }
}
