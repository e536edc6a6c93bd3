//! The text that stands for a learned entry, in etcd's keys and in the database. It is part of their formats.
//!
//! An entry has one such text for each of its teachings, so that no node's write can take back another's.

use anyhow::{Result, anyhow};
use sensor_policy::{Caller, LearnedEntry, Topic};
use serde::Deserialize;

/// What all the texts of one entry begin with: a JSON list.
pub fn prefix(LearnedEntry { topic, caller, .. }: &LearnedEntry) -> String {
    let Topic { service_group, rule_group, filter, recursive } = topic;
    serde_json::json!([service_group, rule_group, filter, recursive, caller.to_stored()])
        .to_string()
}

/// The list, and then the entry's teaching as a JSON object, if it has one.
pub fn write(entry: &LearnedEntry) -> Result<String> {
    let teaching = entry.teaching.as_ref().map(serde_json::to_string).transpose()?;
    Ok(prefix(entry) + &teaching.unwrap_or_default())
}

pub fn read(text: &str) -> Result<LearnedEntry> {
    let mut json = serde_json::Deserializer::from_str(text);
    let (service_group, rule_group, filter, recursive, caller): (_, _, _, _, String) =
        Deserialize::deserialize(&mut json)?;
    Ok(LearnedEntry {
        topic: Topic { service_group, rule_group, filter, recursive },
        caller: Caller::from_stored(&caller).map_err(|cause| anyhow!(cause))?,
        teaching: json.into_iter().next().transpose()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_released_texts_are_read_and_written() {
        let undated = r#"["nv.a","g","/s/*",false,"/bin/cat"]"#;
        let dated = r#"["nv.a","g","/s/*",true,"*{\"application\":\"/bin/cat\",\"origin\":\"exec\",\"container\":\"app\"}"]{"state":"waiting","at":"2027-01-02T00:00:00Z","node":"n","workload":"p/app","workload_id":"i"}"#;
        for (text, is_dated) in [(undated, false), (dated, true)] {
            let entry = read(text).unwrap();
            assert_eq!(
                (write(&entry).unwrap().as_str(), entry.teaching.is_some()),
                (text, is_dated)
            );
        }
    }
}
