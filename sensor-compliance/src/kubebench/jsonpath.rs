//! The part of Kubernetes' JSONPath templates that benchmarks use: fields, indices, `[*]`, `[:]`,
//! `range` and quoted text. It is not the JSONPath of RFC 9535, for which there are crates.

use serde_json::Value;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TemplateError {
    #[error("`[{0}]` is not supported")]
    UnsupportedIndex(String),
    #[error("a `{{` is not closed")]
    UnclosedBrace,
    #[error("a range has no end")]
    UnclosedRange,
}

fn select<'a>(path: &str, from: &'a Value) -> Result<Vec<&'a Value>, TemplateError> {
    let mut found = vec![from];
    for step in
        path.trim_start_matches(['$', '@']).split(['.', '[']).filter(|step| !step.is_empty())
    {
        found = match step.strip_suffix(']') {
            Some("*" | ":") => {
                found.iter().filter_map(|value| value.as_array()).flatten().collect()
            }
            Some(index) => {
                let index: usize =
                    index.parse().map_err(|_| TemplateError::UnsupportedIndex(index.to_owned()))?;
                found.iter().filter_map(|value| value.get(index)).collect()
            }
            None => found
                .iter()
                .filter_map(|value| value.get(step))
                .filter(|value| !value.is_null())
                .collect(),
        };
    }
    Ok(found)
}

/// As Go prints it.
fn show(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(elements) => {
            format!("[{}]", elements.iter().map(show).collect::<Vec<_>>().join(" "))
        }
        other => other.to_string(),
    }
}

pub fn render(template: &str, value: &Value) -> Result<String, TemplateError> {
    let Some((text, rest)) = template.split_once('{') else { return Ok(template.to_owned()) };
    let (action, mut rest) = rest.split_once('}').ok_or(TemplateError::UnclosedBrace)?;
    let action = action.trim();
    let rendered = if let Some(path) = action.strip_prefix("range ") {
        let body;
        (body, rest) = rest.split_once("{end}").ok_or(TemplateError::UnclosedRange)?;
        select(path.trim(), value)?
            .into_iter()
            .map(|element| render(body, element))
            .collect::<Result<_, _>>()?
    } else if action.starts_with(['\'', '"']) {
        action.trim_matches(['\'', '"']).to_owned()
    } else {
        select(action, value)?.into_iter().map(show).collect::<Vec<_>>().join(" ")
    };
    Ok(format!("{text}{rendered}{}", render(rest, value)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn templates_render_as_in_kubectl() {
        let value = serde_json::json!({"a": {"b-c": false}, "list": ["x", "y"], "deep": [{"k": 1}, {"k": 2}]});
        for (template, expected) in [
            ("{.a.b-c}", "false"),
            ("{.a.none}", ""),
            ("{.list}", "[x y]"),
            ("{.list[1]}", "y"),
            ("{.deep[*].k}", "1 2"),
            ("{range .list[:]}{}{','}{end}", "x,y,"),
            (".literal", ".literal"),
        ] {
            assert_eq!(render(template, &value).as_deref(), Ok(expected), "{template}");
        }
        assert!(render("{.list[?(@)]}", &value).is_err() && render("{.a", &value).is_err());
    }
}
