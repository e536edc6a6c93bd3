//! NeuVector's filter on one field of an item: `f_<field>=[<operator>,]<value>`.
//!
//! A filter that no item could pass is refused, because its empty answer would look like good news.

use std::cmp::Ordering;

use sensor_text::keyword::{Keyword, unknown};
use serde_json::Value;
use utoipa::ToSchema;

use super::schema::{Field, Kind, fields_of};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Equal,
    NotEqual,
    In,
    NotIn,
    Above,
    AtLeast,
    Below,
    AtMost,
    Prefix,
}

impl Keyword for Operator {
    const KIND: &'static str = "operator";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("eq", Self::Equal),
        ("neq", Self::NotEqual),
        ("in", Self::In),
        ("notin", Self::NotIn),
        ("gt", Self::Above),
        ("gte", Self::AtLeast),
        ("lt", Self::Below),
        ("lte", Self::AtMost),
        ("prefix", Self::Prefix),
    ];
}

#[derive(Clone, Debug)]
pub struct Filter {
    pub field: String,
    operator: Operator,
    pub value: String,
}

/// A value as it is compared.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn number(text: &str) -> Option<i128> {
    text.parse().ok()
}

/// NeuVector takes these spellings, and its Python client writes `True`.
fn truth(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "1" => Some(true),
        "false" | "f" | "0" => Some(false),
        _ => None,
    }
}

/// How an item's value compares with an operand. `None` if it is absent, or of another type.
fn compare(found: &Value, operand: &str) -> Option<Ordering> {
    match found {
        Value::Null => None,
        Value::Number(found) => Some(found.as_i128()?.cmp(&number(operand)?)),
        Value::Bool(found) => Some(found.cmp(&truth(operand)?)),
        other => Some(text(other).as_str().cmp(operand)),
    }
}

impl Filter {
    /// `written` is `[<operator>,]<value>`.
    pub fn parse(field: &str, written: &str) -> Result<Self, String> {
        let (operator, value) = match written.split_once(',') {
            None => (Operator::Equal, written),
            Some((word, value)) => {
                let advice = "write `in,A|B` for several values, and `eq,A,B` for one with a comma";
                (Operator::from_word(word).map_err(|cause| format!("{cause} ({advice})"))?, value)
            }
        };
        let filter = Self { field: field.to_owned(), operator, value: value.to_owned() };
        if filter.operands().is_empty() {
            return Err(format!("give `{}` at least one value", operator.word()));
        }
        Ok(filter)
    }

    pub fn is_equality(&self) -> bool {
        self.operator == Operator::Equal
    }

    fn takes_several(&self) -> bool {
        matches!(self.operator, Operator::In | Operator::NotIn)
    }

    fn operands(&self) -> Vec<&str> {
        if self.takes_several() {
            self.value.split(['|', ',']).map(str::trim).filter(|part| !part.is_empty()).collect()
        } else {
            vec![&self.value]
        }
    }

    pub fn matches(&self, item: &Value) -> bool {
        self.passes(&item[&self.field])
    }

    /// A list passes if one of its items does.
    fn passes(&self, found: &Value) -> bool {
        let values = found.as_array().map_or(std::slice::from_ref(found), Vec::as_slice);
        let hits = |operand| values.iter().any(|value| self.hits(value, operand));
        let negated = matches!(self.operator, Operator::NotEqual | Operator::NotIn);
        self.operands().into_iter().any(hits) != negated
    }

    fn hits(&self, found: &Value, operand: &str) -> bool {
        let is = |wanted: fn(Ordering) -> bool| compare(found, operand).is_some_and(wanted);
        match self.operator {
            Operator::Equal | Operator::NotEqual if found.is_null() => operand.is_empty(),
            Operator::Equal | Operator::NotEqual => is(Ordering::is_eq),
            Operator::In | Operator::NotIn => match found {
                Value::Number(_) | Value::Bool(_) => is(Ordering::is_eq),
                _ => text(found).to_lowercase().contains(&operand.to_lowercase()),
            },
            Operator::Above => is(Ordering::is_gt),
            Operator::AtLeast => is(Ordering::is_ge),
            Operator::Below => is(Ordering::is_lt),
            Operator::AtMost => is(Ordering::is_le),
            Operator::Prefix => text(found).starts_with(operand),
        }
    }

    /// Each operand must be of use. A misspelt one beside a right one would hide half of the answer.
    fn check_operand(&self, operand: &str, field: &Field) -> Result<(), String> {
        let name = &self.field;
        let is_exact = matches!(self.operator, Operator::Equal | Operator::NotEqual);
        let refuse = |what: &str| {
            Err(format!("`{name}` is {what}, and `{}` is not", operand.escape_debug()))
        };
        match &field.kind {
            // An empty value stands for an absent one.
            _ if operand.is_empty() && is_exact && field.is_optional => Ok(()),
            Kind::OneOf(words)
                if !words.iter().any(|it| self.hits(&it.as_str().into(), operand)) =>
            {
                let words = Vec::from_iter(words.iter().map(String::as_str));
                Err(unknown(&format!("`{name}`"), operand, &words))
            }
            Kind::Number { is_unsigned } => match number(operand) {
                None => refuse("a number"),
                Some(bound) if *is_unsigned && self.is_only_below_zero(bound) => {
                    Err(format!("`{name}` is never below 0"))
                }
                Some(_) => Ok(()),
            },
            Kind::Truth if truth(operand).is_none() => refuse("true or false"),
            Kind::Truth if ![true, false].iter().any(|it| self.hits(&(*it).into(), operand)) => {
                Err(format!("`{name}` is true or false, so give it one of those"))
            }
            Kind::Form(form) if is_exact && !form.pattern.is_match(operand) => {
                refuse(&format!("written like `{}`", form.example))
            }
            Kind::Object if !self.takes_several() => {
                Err(format!("`{name}` has parts of its own; look for text in it with `in,TEXT`"))
            }
            _ => Ok(()),
        }
    }

    fn is_only_below_zero(&self, bound: i128) -> bool {
        match self.operator {
            Operator::Above | Operator::AtLeast => false,
            Operator::Below => bound <= 0,
            _ => bound < 0,
        }
    }
}

/// Checks the filters on one field, each alone and all together.
pub fn check_field(filters: &[Filter], name: &str, field: &Field) -> Result<(), String> {
    let mut own = Vec::from_iter(filters.iter().filter(|filter| filter.field == name));
    for filter in &own {
        filter.operands().into_iter().try_for_each(|it| filter.check_operand(it, field))?;
    }
    // If any value passes all of the filters, then one of these does.
    let mut candidates: Vec<Value> = match &field.kind {
        _ if field.is_list => return Ok(()),
        Kind::OneOf(words) => words.iter().map(|word| word.as_str().into()).collect(),
        Kind::Truth => vec![true.into(), false.into()],
        // A range may be empty, as that of a client which pages is at its end.
        kind => {
            own.retain(|filter| matches!(filter.operator, Operator::Equal | Operator::Prefix));
            let as_item = |filter: &&Filter| match (kind, filter.value.parse::<i64>()) {
                (Kind::Number { .. }, Ok(number)) => number.into(),
                _ => filter.value.as_str().into(),
            };
            own.iter().map(as_item).collect()
        }
    };
    candidates.extend(field.is_optional.then_some(Value::Null));
    if own.is_empty() || candidates.iter().any(|it| own.iter().all(|filter| filter.passes(it))) {
        return Ok(());
    }
    Err(format!(
        "no value of `{name}` passes all of its filters; for either of two values, write `in,A|B`"
    ))
}

/// Checks filters, and other uses of fields, against the type of the items.
pub fn check<'a, T: ToSchema>(
    filters: &'a [Filter],
    other_fields: impl IntoIterator<Item = &'a String>,
) -> Result<(), String> {
    let used = Vec::from_iter(filters.iter().map(|filter| &filter.field).chain(other_fields));
    if used.is_empty() {
        return Ok(());
    }
    let fields = fields_of::<T>();
    for name in used {
        let Some(field) = fields.get(name) else {
            return Err(unknown("field", name, &Vec::from_iter(fields.keys().map(String::as_str))));
        };
        check_field(filters, name, field)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::reporting::incident::Incident;

    /// The filters are separated by `&`.
    fn checked(query: &str) -> Result<Vec<Filter>, String> {
        let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap());
        let filters: Vec<_> =
            pairs.map(|(field, value)| Filter::parse(field, value)).collect::<Result<_, _>>()?;
        check::<Incident>(&filters, []).map(|()| filters)
    }

    #[test]
    fn a_filter_that_is_accepted_works() {
        let incident = json!({
            "action": "violate", "operation": "exec", "rule_number": 170, "proc_is_new": true,
            "file_path": "/a,b", "file_mode": "0644", "attack": ["T1105", "T1528"],
            "proc_ancestors": [{"name": "sshd"}],
        });
        for (query, passes) in [
            ("operation=in,open,exec", true),
            ("operation=in,open|exec", true),
            ("operation=IN,OPEN, EXEC,", true),
            ("operation=notin,open,exec", false),
            ("operation=in,open|", false),
            ("operation=", false),
            ("detected=", true),
            ("action=in,viol&action=neq,deny", true),
            ("rule_number=in,17|18", false),
            ("rule_number=in,17,170", true),
            ("rule_number=0170", true),
            ("rule_number=170&rule_number=lt,170", false),
            ("proc_is_new=True", true),
            ("proc_is_new=0", false),
            ("file_path=eq,/a,b", true),
            ("file_path=prefix,/&file_path=prefix,/a", true),
            ("file_mode=0644", true),
            ("attack=T1105&attack=T1528", true),
            ("proc_ancestors=in,sshd", true),
        ] {
            let filters = checked(query).unwrap();
            assert_eq!(filters.iter().all(|it| it.matches(&incident)), passes, "{query}");
        }
    }

    #[test]
    fn a_filter_that_can_match_no_value_is_refused_with_the_cause() {
        for (query, cause) in [
            ("Action=deny", "unknown field `Action`; did you mean `action`?"),
            ("proc_name=like,cat", "unknown operator `like`"),
            ("proc_name=cat,head", "write `in,A|B` for several values"),
            ("proc_name=in,|", "give `in` at least one value"),
            ("action=denied", "unknown `action` `denied`; did you mean `deny`?"),
            ("action=neq,denied", "did you mean `deny`?"),
            ("action=", "expected one of: deny, violate"),
            ("level=critical", "did you mean `Critical`?"),
            ("mode=Protect", "did you mean `protect`?"),
            ("name=prefix,container.", "did you mean `Container."),
            ("operation=open|exec", "unknown `operation` `open|exec`"),
            ("operation=in,open|exce", "did you mean `exec`?"),
            ("file_attributes_changed=owner", "expected one of: mode, uid"),
            ("action=deny&action=violate", "no value of `action` passes all of its filters"),
            ("proc_name=cat&proc_name=head", "no value of `proc_name`"),
            ("rule_number=17&rule_number=18", "no value of `rule_number`"),
            ("file_path=prefix,/etc&file_path=prefix,/usr", "no value of `file_path`"),
            ("count=many", "`count` is a number, and `many` is not"),
            ("count=gt,", "`count` is a number"),
            ("count=in,1|two", "`two` is not"),
            ("count=lt,0", "`count` is never below 0"),
            ("proc_is_new=new", "`proc_is_new` is true or false, and `new` is not"),
            ("file_mode=644", "`file_mode` is written like `0644`, and `644` is not"),
            ("proc_ancestors=sshd", "look for text in it with `in,TEXT`"),
        ] {
            let error = checked(query).expect_err(query);
            assert!(error.contains(cause), "{query}: {error}");
        }
    }
}
