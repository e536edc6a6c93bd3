//! Text as people and programs write it: encodings, paths, keywords and YAML.

pub mod keyword;
pub mod multi_call;
pub mod node;
pub mod paths;
pub mod text;
pub mod yaml;
