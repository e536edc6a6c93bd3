//! A number in the written form of a policy.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, de::Visitor};

/// JSON has only numbers here. A policy file may have any text, such as `0x11`, and the key's own check reads it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Numeral {
    Number(i64),
    Text(String),
}

impl From<u32> for Numeral {
    fn from(number: u32) -> Self {
        Self::Number(number.into())
    }
}

impl fmt::Display for Numeral {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(out),
            Self::Text(text) => text.fmt(out),
        }
    }
}

impl<'de> Deserialize<'de> for Numeral {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_i64(NumeralVisitor)
    }
}

struct NumeralVisitor;

impl Visitor<'_> for NumeralVisitor {
    type Value = Numeral;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a whole number")
    }

    fn visit_i64<E>(self, number: i64) -> Result<Numeral, E> {
        Ok(Numeral::Number(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Numeral, E> {
        Ok(i64::try_from(number)
            .map_or_else(|_| Numeral::Text(number.to_string()), Numeral::Number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Numeral, E> {
        Ok(Numeral::Text(text.to_owned()))
    }
}
