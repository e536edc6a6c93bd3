//! Which of several images, and of an image's platforms, the user wants checked.

use std::str::FromStr;

use serde_json::Value;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Platform {
    /// This machine's, if the image is built for it, and else all.
    #[default]
    Ours,
    All,
    /// Such as `linux/arm64`, which takes in `linux/arm64/v8`.
    Named(String),
}

impl FromStr for Platform {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts: Vec<_> = text.split('/').collect();
        match parts[..] {
            ["all"] => Ok(Self::All),
            _ if parts.contains(&"") || parts.len() > 3 => {
                Err("write it like linux/arm64, or `all`")
            }
            [architecture] => Ok(Self::Named(format!("linux/{architecture}"))),
            _ => Ok(Self::Named(text.to_owned())),
        }
    }
}

/// The platform of a descriptor's `platform`, or of an image's configuration.
pub fn platform_of(fields: &Value) -> Option<String> {
    let part = |key: &str| Some(String::from_iter(fields[key].as_str()?.chars().take(32)));
    let base = format!("{}/{}", part("os")?, part("architecture")?);
    Some(match part("variant").filter(|it| !it.is_empty()) {
        Some(variant) => format!("{base}/{variant}"),
        None => base,
    })
}

fn is_within(platform: &str, wanted: &str) -> bool {
    platform.split('/').zip(wanted.split('/')).all(|(given, wanted)| given == wanted)
}

impl Platform {
    /// Whether a build is wanted, where the image is `built_for` these platforms.
    pub fn takes(&self, platform: &str, built_for: &[&str]) -> bool {
        let ours = if cfg!(target_arch = "aarch64") { "linux/arm64" } else { "linux/amd64" };
        match self {
            Self::Ours => {
                is_within(platform, ours) || !built_for.iter().any(|it| is_within(it, ours))
            }
            Self::All => true,
            Self::Named(wanted) => is_within(platform, wanted),
        }
    }
}

#[derive(Clone, Default)]
pub struct Choice {
    pub name: Option<String>,
    pub platform: Platform,
}

impl Choice {
    /// The name may leave out the registry, and the tag `latest`.
    pub fn takes_any(&self, names: &[String]) -> bool {
        let Some(wanted) = &self.name else { return true };
        let forms = [format!("/{wanted}"), format!("/{wanted}:latest")];
        names.iter().any(|name| forms.iter().any(|form| format!("/{name}").ends_with(form)))
    }
}
